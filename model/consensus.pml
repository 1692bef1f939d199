/*
 * The voting and commit rules of docs/protocol.md, for five replicas of which one is Byzantine.
 *
 * The Byzantine replica leads every view, proposes two blocks in each, and votes for both. As an
 * author it has signed two headers, LEFT and RIGHT, for one position of its chain. It votes for
 * both of those too, and its timeouts report the genesis block. So only the four honest replicas
 * have state, and three of them make a quorum.
 *
 * What a replica signs in a view depends only on certificates from earlier views. Any execution can
 * therefore be reordered view by view, and the model runs one view at a time. A replica may learn
 * of any certificate that could exist, or of none, which covers every delay and loss.
 *
 * Defining one of the names under "Mutants" breaks a rule, and the check must then fail.
 */

#ifndef VIEWS
#define VIEWS 4
#endif
#define HONEST 4

/* Mutants: SMALL_QUORUM, NO_LOCK, BLIND_VOTE, ANY_PARENT, VOTE_AFTER_TIMEOUT, HASTY_COMMIT. */
#ifdef SMALL_QUORUM
#define QUORUM 2
#else
#define QUORUM 3
#endif

#define NONE 0
#define LEFT 1
#define RIGHT 2

#define NO_CERTIFICATE 255

/* A block is known by its view, and genesis has view 0. A replica that does not vote for the block
 * votes for the leader's other one. Those votes are only counted, because a run in which the other
 * block is certified is the mirror image of another run. */
byte view;
bit is_certified[VIEWS + 1];
byte parent[VIEWS + 1];
byte committed;

/* What the present block names at the contested position. */
byte tip;

/* The view of each replica's newest quorum certificate, and the header that it has locked. */
byte newest[HONEST];
byte lock[HONEST];

/* The header that votes have certified, or that a block with a quorum certificate names. */
byte chosen;

/* The newest view that the last view's timeout certificate reports. */
byte reported = NO_CERTIFICATE;

/* The present view's votes, and its timeouts that report nothing newer than `bound`. */
byte votes, rival_votes, timeouts, bound;

byte replica, side, block, ancestor, count;

/* Sets `block` to any certified block from an earlier view. */
inline any_certified_block() {
    block = 0;
    do
    :: block + 1 < view -> block++
    :: break
    od;
    block = (is_certified[block] -> block : 0)
}

inline choose(header) {
    assert(chosen == NONE || chosen == header); /* An author has one log. */
    chosen = header
}

/* Rule H1: a replica holds the first header that it gets for a position, and no other. */
inline offer_headers() {
    for (replica : 0 .. HONEST - 1) {
        select(side : NONE .. RIGHT);
        lock[replica] = side
    }
}

/* Rule H2: n - f votes from replicas that hold a header certify it. */
inline certify_by_votes() {
    for (side : LEFT .. RIGHT) {
        count = 0;
        for (replica : 0 .. HONEST - 1) {
            count = count + (lock[replica] == side)
        }
        if
        :: count >= QUORUM -> choose(side)
        :: skip
        fi
    }
}

/* The leader also decides which timeouts it will use, should there be enough. */
inline propose() {
    any_certified_block();
    parent[view] = block;
    select(tip : NONE .. RIGHT);
    any_certified_block();
    bound = block
}

/* Rule V2: the parent is from the view before, or as new as a timeout certificate reports. */
#ifdef ANY_PARENT
#define MAY_EXTEND (parent[view] == view - 1 || reported != NO_CERTIFICATE)
#else
#define MAY_EXTEND (parent[view] == view - 1 || parent[view] >= reported)
#endif

/* Rule V3: the voter holds the block's tip, as its own lock or because it is certified. */
#ifdef BLIND_VOTE
#define HOLDS true
#else
#define HOLDS (tip == NONE || tip == lock[replica] || tip == chosen)
#endif

inline learn(certificate) {
    if
    :: certificate > newest[replica] -> newest[replica] = certificate
    :: else
    fi
}

inline maybe_vote() {
#ifdef NO_LOCK
    select(count : LEFT .. RIGHT);
    lock[replica] = count;
#endif
    if
    :: MAY_EXTEND && HOLDS -> votes++; learn(parent[view])
    :: rival_votes++
    fi
}

inline maybe_time_out() {
    if
    :: newest[replica] <= bound -> timeouts++
    :: skip
    fi
}

/* Rule V1: one vote in a view, and none after a timeout in it. */
inline act() {
    any_certified_block();
    learn(block);
#ifdef VOTE_AFTER_TIMEOUT
    maybe_time_out();
    maybe_vote()
#else
    maybe_vote();
    maybe_time_out()
#endif
}

/* Asserts that `block` extends the last committed one, or is one of its ancestors. */
inline commit() {
    ancestor = (block > committed -> block : committed);
    count = (block > committed -> committed : block);
    committed = ancestor;
    do
    :: ancestor > count -> ancestor = parent[ancestor]
    :: else -> break
    od;
    assert(ancestor == count) /* There is one log. */
}

/* Rule C: a certified child from the very next view commits its parent. */
#ifdef HASTY_COMMIT
#define COMMITS true
#define COMMITTED view
#else
#define COMMITS (parent[view] == view - 1)
#define COMMITTED parent[view]
#endif

inline end_view() {
    if
    :: votes >= QUORUM ->
        assert(rival_votes < QUORUM); /* A view certifies one block. */
        is_certified[view] = true;
        if
        :: tip != NONE -> choose(tip)
        :: else
        fi;
        if
        :: COMMITS -> block = COMMITTED; commit()
        :: else
        fi
    :: else -> parent[view] = 0
    fi;
    reported = (timeouts >= QUORUM -> bound : NO_CERTIFICATE);
    votes = 0; rival_votes = 0; timeouts = 0; bound = 0; tip = NONE
}

/* The honest replicas are alike, so states that differ only in their order are the same state. */
#define RANK(it) (lock[it] * (VIEWS + 1) + newest[it])
inline sort_replicas() {
    replica = 1;
    do
    :: replica == HONEST -> break
    :: replica < HONEST && RANK(replica - 1) <= RANK(replica) -> replica++
    :: else ->
        count = lock[replica]; lock[replica] = lock[replica - 1]; lock[replica - 1] = count;
        count = newest[replica]; newest[replica] = newest[replica - 1]; newest[replica - 1] = count;
        replica = 1
    od
}

/* So are states that differ only in scratch variables. */
inline forget() {
    side = 0; block = 0; ancestor = 0; count = 0
}

active proctype committee() {
    atomic { is_certified[0] = true; offer_headers(); certify_by_votes(); sort_replicas(); forget() }
    for (view : 1 .. VIEWS) {
        atomic { propose(); forget() }
        for (replica : 0 .. HONEST - 1) {
            atomic { act(); forget() }
        }
        atomic { end_view(); sort_replicas(); forget() }
    }
}

//! One valid value of each kind that travels. Replica 4 is the author wherever there is one.

use bytes::Bytes;
use flashorder_types::client::*;
use flashorder_types::epoch::{Charter, Handover};
use flashorder_types::messages::*;
use flashorder_types::*;

use crate::five::{Five, START, millis};

pub(crate) fn transaction() -> Transaction {
    Transaction::new("pay", START.millis() + 30_001)
}

fn page() -> Page {
    Page {
        window: 2,
        height: Height(3),
        time: START,
        first_seq: 300,
        previous: Digest([7; 32]),
        transactions: vec![transaction(), Transaction::new("", 1)],
        outcomes: vec![Outcome::Applied(-5), Outcome::Failed(6)],
        outputs: Vec::new(),
    }
}

pub(crate) fn messages(five: &Five) -> Vec<(&'static str, Message)> {
    let (signer, author, previous) = (&five.signers[4], ReplicaId(4), Digest([4; 32]));
    let batch = Part { author, index: 2, previous, content: Content::Batch(vec![transaction()]) };
    let mut observations = Observations::default();
    observations.push(transaction().id(), START);
    observations.push(Transaction::new("", 1).id(), START + millis(1));
    let segment = Part::segment(signer, 3, previous, observations);
    let span = Span { start: 3, previous, digests: vec![segment.digest()] };
    let parents = Cut(vec![2, 2, 1, 300, 2]);
    let header =
        Header { author, round: Round(3), parents, spans: [Span::default(), span], time: None };
    let signed = SignedHeader::new(header.clone(), signer);
    let signatures = five.quorum(Kind::Header, header.digest());

    let parent = five.child(&Block::genesis(5), 1);
    let block = Block {
        version: Version::FIRST,
        view: View(4),
        author,
        parent: parent.id(),
        time: START + millis(2),
        cut: Cut(vec![1, 2, 3, 4, 5]),
        tips: Vec::new(),
        reputations: vec![Reputation { until: View(36), silent: true, strikes: 2 }; 5],
        replay: Some((Height(1), Digest([8; 32]))),
    };
    let progress = five.progress(&parent, 3);
    let checkpoint = Checkpoint {
        successor: None,
        height: Height(3),
        time: START,
        entries: 302,
        log_digest: page().digest(),
        state_digest: Digest([9; 32]),
        snapshot: Some(Digest([10; 32])),
    };
    let signature = signer.sign(Kind::Checkpoint, &checkpoint.digest());
    let certified = five.quorum(Kind::Checkpoint, checkpoint.digest());
    let chunk =
        Chunk { height: Height(3), index: 1, next: Some(previous), bytes: Bytes::from("state") };
    let headers = vec![SignedHeader::clone(&signed)];
    let attendance = Attendance { nonce: 11, progress: progress.clone(), headers };
    let fetch = |run| Message::Fetch(Fetch { run, from: 1, count: 300 });
    vec![
        ("batch", Message::Part(batch.into())),
        ("segment", Message::Part(segment.share())),
        ("header", Message::Header(signed.share())),
        ("header-vote", Message::HeaderVote(HeaderVote::new(header.digest(), signer).into())),
        ("certificate", Message::Certificate(Certificate { header, signatures }.into())),
        ("tips", Message::Holds(block.cut.clone().into())),
        ("fetch-batches", fetch(Run::Parts(PartKind::Batch, author))),
        ("fetch-segments", fetch(Run::Parts(PartKind::Segment, author))),
        ("fetch-certificates", fetch(Run::Headers(author))),
        ("fetch-committed", fetch(Run::Blocks)),
        ("fetch-snapshot", fetch(Run::Snapshot(Height(3)))),
        ("fetch-log", fetch(Run::Log)),
        ("roll-call", fetch(Run::RollCall)),
        ("proposal", Message::Proposal(five.proposal(&parent, block.clone()).into())),
        ("vote", Message::Vote(Vote::new(block.id(), signer).share())),
        ("timeout", Message::Timeout(Timeout::new(progress.clone(), signer).share())),
        ("progress", Message::Progress(progress.clone().into())),
        ("fetch-blocks", Message::FetchBlocks(Height(1), progress.certified.into())),
        ("block", Message::Block(five.certified(&block).into())),
        (
            "checkpoint-vote",
            Message::CheckpointVote(CheckpointVote { checkpoint, voter: author, signature }.into()),
        ),
        (
            "checkpoint",
            Message::Checkpoint(CertifiedCheckpoint { checkpoint, signatures: certified }.into()),
        ),
        ("chunk", Message::Chunk(chunk.into())),
        ("page", Message::Page(page().into())),
        ("attendance", Message::Attendance(attendance.into())),
    ]
}

/// What the second version adds.
pub(crate) fn second_messages(five: &Five) -> Vec<(&'static str, Message)> {
    let (author, parents, spans) = (ReplicaId(4), Cut(vec![2, 2, 1, 300, 2]), Default::default());
    let header = Header { author, round: Round(3), parents, spans, time: Some(START) };
    let block = Block { version: Version::SECOND, ..five.child(&Block::genesis(5), 1) };
    vec![
        ("timed-header", Message::Header(SignedHeader::new(header, &five.signers[4]).share())),
        ("second-block", Message::Block(five.certified(&block).into())),
        ("supports", Message::Supports(Version::SECOND)),
        ("overdue", Message::Overdue(View(300))),
        ("rejoining", Message::Rejoining { needs_round: true }),
        ("admitted", Message::Admitted),
    ]
}

/// What the third version adds.
pub(crate) fn third_messages(five: &Five) -> Vec<(&'static str, Message)> {
    let (author, parents, spans) = (ReplicaId(4), Cut(vec![2, 2, 1, 300, 2]), Default::default());
    let header = Header { author, round: Round(3), parents, spans, time: Some(START) };
    let block = Block {
        version: Version::THIRD,
        cut: Cut(vec![0, 0, 0, 0, 3]),
        tips: vec![TipId { author, index: 2, digest: header.digest() }],
        ..five.child(&Block::genesis(5), 1)
    };
    let other = Transaction::new("", 1);
    let content = Content::Batch(vec![other.clone(), transaction()]);
    let batch = Part { author, index: 2, previous: Digest([4; 32]), content };
    let rest = Remainder::of(&batch, |id| id == other.id());
    let references = vec![reference(other.id())];
    let short = ShortPart { digest: batch.digest(), rest: rest.clone(), references };
    let packed = PackedPart { rest, stretches: vec![Stretch { chunk: 300, start: 2, count: 1 }] };
    vec![
        ("tip", Message::Tip(SignedHeader::new(header, &five.signers[4]).share())),
        ("third-block", Message::Block(five.certified(&block).into())),
        ("tip-stored", Message::TipStored(300)),
        ("lacking", Message::Lacking(View(300), author)),
        ("optimistic", Message::Optimistic(Block { author, ..block }.into())),
        ("short-part", Message::ShortPart(short.into())),
        ("unresolved", Message::Unresolved),
        ("packed-part", Message::PackedPart(packed.into())),
    ]
}

pub(crate) fn requests() -> Vec<(&'static str, Request)> {
    vec![
        ("submit", Request::Submit(vec![Submission { ticket: 300, transaction: transaction() }])),
        ("ask-status", Request::Status),
        ("read", Request::Read { from: 1, limit: 70_000 }),
    ]
}

/// What the first revision of the client protocol adds.
pub(crate) fn revised_requests(five: &Five) -> Vec<(&'static str, Request)> {
    let key = SigningKey::from_bytes(&five.committee.digest().0);
    vec![
        ("identify-token", Request::Identify(Proof::Token(b"secret".to_vec()))),
        ("identify-key", Request::Identify(Proof::of_key(&key, [3; 32]))),
    ]
}

pub(crate) fn revised_replies() -> Vec<(&'static str, Reply)> {
    let unlisted = Receipt { ticket: 1, verdict: Verdict::Refused(Refusal::Unlisted) };
    vec![
        ("credit", Reply::Credit(Credit { window: 300, bytes: 70_000, pause_us: 2 })),
        ("unlisted", Reply::Receipts(vec![unlisted])),
    ]
}

pub(crate) fn replies() -> Vec<(&'static str, Reply)> {
    let refusals = [Refusal::Busy, Refusal::TooLarge, Refusal::Expired, Refusal::TooFarAhead];
    let finals = [Verdict::Committed { seq: 300, outcome: Outcome::Applied(-5) }, Verdict::Expired];
    let verdicts = finals.into_iter().chain(refusals.map(Verdict::Refused));
    let receipts = (1..).zip(verdicts).map(|(ticket, verdict)| Receipt { ticket, verdict });
    let mut status = Status::default();
    (status.replica, status.peers, status.round) = (ReplicaId(1), 2, Round(3));
    (status.view, status.leader, status.timeouts) = (View(4), Some(ReplicaId(5)), 6);
    (status.certified, status.equivocators) = (Height(7), vec![ReplicaId(8)]);
    let done = &mut status.executed;
    (done.height, done.entries, done.windows, done.cycle_cuts) = (Height(9), 10, 11, 12);
    (done.log_digest, done.state_digest) = (Digest([13; 32]), Digest([14; 32]));
    vec![
        ("receipts", Reply::Receipts(receipts.collect())),
        ("status", Reply::Status(status)),
        ("entries", Reply::Entries(page().into_entries().map(undetailed).collect())),
        ("pruned", Reply::Pruned { oldest: 300 }),
    ]
}

fn undetailed(mut entry: Entry) -> Entry {
    (entry.height, entry.time) = Default::default();
    entry
}

pub(crate) fn page_with_outputs() -> Page {
    Page { outputs: vec![codec::Blob("out".into()), codec::Blob::default()], ..page() }
}

/// What block applications and the second revision of the client protocol add.
pub(crate) fn application_messages() -> Vec<(&'static str, Message)> {
    vec![("page-with-outputs", Message::Page(page_with_outputs().into()))]
}

pub(crate) fn application_requests() -> Vec<(&'static str, Request)> {
    vec![
        ("ask-length", Request::Length),
        ("find", Request::Find(transaction().id())),
        ("query", Request::Query { query: codec::Blob("ask".into()), height: Some(Height(300)) }),
    ]
}

pub(crate) fn application_replies() -> Vec<(&'static str, Reply)> {
    let entries = || page_with_outputs().into_entries();
    let found = [Found::Unknown, Found::Pending, Found::Expired]
        .into_iter()
        .chain(entries().map(Found::Committed));
    let answer = |result| Reply::Answer { height: Height(300), result };
    let replies = [
        ("log", Reply::Log(entries().map(Detailed).collect())),
        ("length", Reply::Length(300)),
        ("answer", answer(Ok(codec::Blob("yes".into())))),
        ("no-answer", answer(Err("no".into()))),
        ("busy", Reply::Busy),
    ];
    replies.into_iter().chain(found.map(|it| ("found", Reply::Found(it)))).collect()
}

/// The committee after `five`, with one engine option more.
pub(crate) fn successor(five: &Five) -> Committee {
    let mut rules = five.committee.rules().clone();
    rules.engine.options.insert("depth".into(), "3".into());
    five.committee.successor(five.committee.members().to_vec(), rules).unwrap()
}

fn handover(five: &Five) -> Handover {
    let charter = Charter::of(&successor(five));
    let checkpoint = Checkpoint {
        height: Height(300),
        time: START,
        entries: 2,
        log_digest: Digest([1; 32]),
        state_digest: Digest([2; 32]),
        snapshot: Some(Digest([3; 32])),
        successor: Some(charter.digest()),
    };
    let signatures = five.quorum(Kind::Checkpoint, checkpoint.digest());
    Handover { charter, certified: CertifiedCheckpoint { checkpoint, signatures } }
}

/// What handovers and followers add.
pub(crate) fn epoch_messages(five: &Five) -> Vec<(&'static str, Message)> {
    let (height, cut) = (Height(300), Cut(vec![2, 2, 1, 300, 2]));
    let reading = Reading { epoch: 1, height, cut, records: 3, certified: Height(4) };
    let pull = |wanted| ("pull", Message::Pull(Pull { known: 2, wanted }.into()));
    let carry = Carry { index: 1, is_last: true, transactions: vec![transaction()] };
    vec![
        pull(Wanted::Nothing),
        pull(Wanted::Blocks(reading)),
        pull(Wanted::Carry(1, 300)),
        ("handover", Message::Handover(handover(five).into())),
        ("voting", Message::Voting(300)),
        ("carry", Message::Carry(carry.into())),
    ]
}

pub(crate) fn epoch_requests(five: &Five) -> Vec<(&'static str, Request)> {
    vec![
        ("ask-handovers", Request::Handovers(300)),
        ("vet", Request::Vet(handover(five).charter.into())),
        ("ask-report", Request::Report),
        ("ask-pull", Request::Pull(codec::Blob("ask".into()))),
    ]
}

pub(crate) fn epoch_replies(five: &Five) -> Vec<(&'static str, Reply)> {
    let first = Charter::of(&five.committee).into();
    vec![
        ("handovers", Reply::Handovers(first, vec![handover(five).into()])),
        ("vetted", Reply::Vetted(Err("no".into()))),
        ("report", Reply::Report("{}".into())),
        ("pulled", Reply::Pulled { bytes: codec::Blob("yes".into()), is_last: true }),
    ]
}

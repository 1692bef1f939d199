//! Scripts for replica 0's primary alone: which of replica 4's headers get its vote.

use flashorder_mempool::Frontier;
use flashorder_mempool::primary::{Input, Output, Primary};
use flashorder_types::machine::{Action, Effects, KEY_IN_USE, Machine};
use flashorder_types::messages::*;
use flashorder_types::storage::{Fences, MemoryDisk, Table, Write};
use flashorder_types::*;

use crate::five::{Five, START, rules};
use crate::net::message;

const AUTHOR: ReplicaId = ReplicaId(4);

struct Script {
    five: Five,
    primary: Primary,
}

fn header(author: ReplicaId, round: u64, parents: [u64; 5]) -> Header {
    let (round, parents) = (Round(round), Cut(parents.into()));
    Header { author, round, parents, spans: Default::default(), time: None }
}

impl Script {
    /// A replica that may have signed a header in round 1, and no later one.
    fn new() -> Self {
        let (five, mut disk) = (Five::new(rules()), MemoryDisk::default());
        let fences = Fences { round: Round(1), ..Fences::default() };
        disk.apply(Write::Put(Table::Fences.only(), codec::encode(&fences)));
        let (signer, tuning, frontier) =
            (five.signers[0].clone(), Tuning::default(), Frontier::genesis(5));
        let primary = Primary::recover(
            signer,
            &tuning,
            &disk,
            &frontier,
            Version::LATEST,
            &mut Effects::default(),
        );
        Self { five, primary: primary.unwrap() }
    }

    fn tell(&mut self, input: Input) -> Effects<Output> {
        let mut effects = Effects::default();
        self.primary.handle(input, START, &mut effects);
        effects
    }

    /// Shows it a certificate, and returns why it halted if it did.
    fn certify(&mut self, header: Header) -> Option<String> {
        let signatures = self.five.quorum(Kind::Header, header.digest());
        self.tell(Input::Certificate(Verified::trusted(Certificate { header, signatures }))).halt
    }

    /// Offers it `header`, has `meanwhile` happen while the batch store checks, and says whether it voted.
    fn votes_for(&mut self, header: Header, meanwhile: Option<Input>) -> bool {
        let signed = SignedHeader::new(header, &self.five.signers[AUTHOR.index()]);
        let asked = self.tell(Input::Header(signed)).immediate;
        let check = |it| if let Action::Emit(Output::Check(it)) = it { Some(it) } else { None };
        let Some(check) = asked.into_iter().find_map(check) else { return false };
        meanwhile.into_iter().for_each(|input| drop(self.tell(input)));
        let is_vote = |it: &_| matches!(it, Action::Send(it) if matches!(message(it), Message::HeaderVote(_)));
        self.tell(Input::Stored(check)).durable.iter().any(is_vote)
    }
}

#[test]
fn an_author_gets_no_second_vote_for_a_round_by_offering_it_in_a_later_position() {
    for voted_before in [false, true] {
        let mut script = Script::new();
        (0..4).for_each(|author| {
            assert_eq!(script.certify(header(ReplicaId(author), 1, [0; 5])), None)
        });
        if voted_before {
            assert!(script.votes_for(header(AUTHOR, 2, [1, 1, 1, 1, 0]), None));
        }
        script.certify(header(AUTHOR, 1, [0; 5]));
        assert_eq!(script.votes_for(header(AUTHOR, 2, [1; 5]), None), !voted_before);
    }
}

#[test]
fn a_header_that_is_waiting_when_its_author_holds_a_roll_call_gets_no_vote() {
    let roll_call = Input::RollCall(AUTHOR, Fetch { run: Run::RollCall, from: 7, count: 1 });
    assert!(!Script::new().votes_for(header(AUTHOR, 1, [0; 5]), Some(roll_call)));
    assert!(Script::new().votes_for(header(AUTHOR, 1, [0; 5]), None));
}

#[test]
fn a_certificate_for_a_header_of_ours_that_we_did_not_make_halts_the_replica() {
    let halted = Script::new().certify(header(ReplicaId(0), 2, [1; 5]));
    assert_eq!(halted.as_deref(), Some(KEY_IN_USE));
}

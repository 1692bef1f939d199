//! Liars that abuse their turn as leader.

use std::time::Duration;

use flashorder_consensus as consensus;
use flashorder_replica::wiring::{Input, Route};
use flashorder_types::machine::{Action, Effects, Packet, Recipient};
use flashorder_types::messages::{Message, Proposal, TipId, Verified, Vote};
use flashorder_types::{Cut, ReplicaId, Signer, Timestamp};

use crate::lie::{Lie, sent};

/// The same proposal under another time, signed afresh.
pub(crate) fn redate(proposal: &Proposal, time: Timestamp, signer: &Signer) -> Verified<Proposal> {
    let mut proposal = proposal.clone();
    proposal.block.time = time;
    proposal.signature = Vote::new(proposal.block.id(), signer).signature;
    Verified::trusted(proposal)
}

/// Keeps back an optimistic block, which would get the votes before a forged proposal could.
pub(crate) fn withhold_optimistic(effects: &mut Effects<Route>) {
    effects.immediate.retain(|action| !matches!(sent(action), Some(Message::Optimistic(_))));
}

/// Hides the victims' headers from its own consensus until another leader has named them. So it
/// votes like anyone else, and its own blocks never add one.
pub(crate) struct Censor {
    victims: Vec<ReplicaId>,
    certified: Cut,
    tips: Vec<Vec<TipId>>,
    named: Cut,
}

impl Censor {
    pub(crate) fn of_next(signer: &Signer) -> Self {
        let replicas = signer.committee().size();
        Self::new(vec![ReplicaId(((signer.id().index() + 1) % replicas) as u16)], replicas)
    }

    pub(crate) fn of_all(signer: &Signer) -> Self {
        let others = signer.committee().replicas().filter(|&replica| replica != signer.id());
        Self::new(others.collect(), signer.committee().size())
    }

    fn new(victims: Vec<ReplicaId>, replicas: usize) -> Self {
        let (certified, named) = (Cut::empty(replicas), Cut::empty(replicas));
        Self { victims, certified, tips: vec![Vec::new(); replicas], named }
    }

    /// Lets in what another leader has `named`, ahead of its `block`.
    fn admit(&mut self, named: Cut, block: Input) -> Vec<Input> {
        self.named.merge(&named);
        let tips = self.victims.iter().map(|&victim| self.admitted_tips(victim));
        tips.chain([self.admitted_cut(), block]).collect()
    }

    fn admitted_cut(&self) -> Input {
        let mut cut = self.certified.clone();
        for &victim in &self.victims {
            cut[victim] = cut[victim].min(self.named[victim]);
        }
        Input::Consensus(consensus::Input::Cut(cut))
    }

    fn admitted_tips(&self, victim: ReplicaId) -> Input {
        let tips = self.tips[victim.index()].iter().filter(|tip| tip.index < self.named[victim]);
        Input::Consensus(consensus::Input::Tips(victim, tips.copied().collect()))
    }
}

impl Lie for Censor {
    fn hear(&mut self, input: Input) -> Vec<Input> {
        match input {
            Input::Consensus(consensus::Input::Cut(cut)) => {
                self.certified = cut;
                vec![self.admitted_cut()]
            }
            Input::Consensus(consensus::Input::Tips(author, tips))
                if self.victims.contains(&author) =>
            {
                self.tips[author.index()] = tips;
                vec![self.admitted_tips(author)]
            }
            Input::Consensus(consensus::Input::Proposal(ref proposal)) => {
                self.admit(proposal.block.cut.clone(), input)
            }
            Input::Consensus(consensus::Input::Optimistic(ref block)) => {
                self.admit(block.cut.clone(), input)
            }
            other => vec![other],
        }
    }
}

pub(crate) struct FalseTime {
    signer: Signer,
    turn: u64,
}

impl FalseTime {
    pub(crate) fn new(signer: &Signer) -> Self {
        Self { signer: signer.clone(), turn: 0 }
    }

    /// Voters must take the first of these, and must refuse the other two.
    fn next_time(&mut self, honest: Timestamp) -> Timestamp {
        self.turn += 1;
        match self.turn % 3 {
            1 => honest + self.signer.committee().limits().max_clock_skew / 2,
            2 => honest + Duration::from_secs(3_600),
            _ => Timestamp(0),
        }
    }
}

impl Lie for FalseTime {
    fn say(&mut self, effects: &mut Effects<Route>, _: Timestamp) {
        withhold_optimistic(effects);
        for place in 0..effects.durable.len() {
            let Some(Message::Proposal(honest)) = sent(&effects.durable[place]) else { continue };
            let forged = redate(&honest, self.next_time(honest.block.time), &self.signer);
            let message = Message::Proposal(forged.share());
            effects.durable[place] = Action::Send(Packet::new(Recipient::Others, &message));
            // Its own consensus must back the block that the others see, and not the honest one.
            for action in &mut effects.durable {
                if let Action::Emit(Route::Stage(Input::Consensus(input))) = action
                    && let consensus::Input::Proposal(own) = input
                {
                    *own = forged.clone();
                }
            }
        }
    }
}

//! The client against scripted peers, under a virtual clock.

mod blocks;
mod discovery;
mod headers;
mod upkeep;

use std::collections::HashMap;

use bitcoin::BlockHash;
use dsn_chain::Block;

use super::*;
use crate::protocol::{
    server::{Answer, Server},
    testing::*,
};

const STEP: Duration = Duration::from_millis(10);

/// A peer. It is this crate's own server, with faults laid over it.
struct Remote {
    chain: HeaderChain,
    services: ServiceFlags,
    /// What each block takes it. Parts of the block arrive meanwhile, unless it is silent.
    pace: Duration,
    is_silent: bool,
    alter_block: fn(&Block) -> Bytes,
    alter_message: Box<dyn FnMut(NetworkMessage) -> Option<NetworkMessage>>,
    connection: Option<(PeerId, Server)>,
    block_due: Option<Duration>,
    sent_blocks: Vec<u32>,
    sent_headers: usize,
    /// Why it was first hung up on.
    fault: Option<Fault>,
}

impl Remote {
    fn new(chain: HeaderChain) -> Self {
        Self {
            chain,
            services: full(),
            pace: millis(100),
            is_silent: false,
            alter_block: |block| block.bytes().clone(),
            alter_message: Box::new(Some),
            connection: None,
            block_due: None,
            sent_blocks: Vec::new(),
            sent_headers: 0,
            fault: None,
        }
    }

    fn with_headers(headers: &[Header]) -> Self {
        Self::new(chain_of(Network::Regtest, headers))
    }

    fn with_blocks(blocks: &[Block]) -> Self {
        Self::with_headers(&blocks.iter().map(Block::header).collect::<Vec<_>>())
    }
}

struct World {
    client: Client,
    chain: HeaderChain,
    remotes: Vec<Remote>,
    blocks: HashMap<BlockHash, Block>,
    added_headers: usize,
    delivered: HashMap<BlockId, Option<Bytes>>,
    now: Duration,
}

impl World {
    /// A client that has been given the names of `remotes`.
    fn new(chain: HeaderChain, remotes: Vec<Remote>) -> Self {
        let dialler = Dialler::new(remotes.len(), None, 0, Duration::ZERO);
        Self {
            client: Client::new(chain.network(), dialler, Duration::ZERO),
            chain,
            remotes,
            blocks: HashMap::new(),
            added_headers: 0,
            delivered: HashMap::new(),
            now: Duration::ZERO,
        }
    }

    /// Runs until `done`, and returns how long that took.
    #[track_caller]
    fn until(&mut self, done: impl Fn(&Self) -> bool) -> Duration {
        let began = self.now;
        while !done(self) {
            assert!(self.now - began < Duration::from_secs(1000), "it never happened");
            self.step();
        }
        self.now - began
    }

    #[track_caller]
    fn catch_up(&mut self) -> Duration {
        self.until(|it| !it.client.is_catching_up(&it.chain))
    }

    fn step(&mut self) {
        self.now += STEP;
        self.client.tick(&Relay::default(), self.now);
        self.act();
        for index in 0..self.remotes.len() {
            self.hear(index);
            self.act();
        }
    }

    /// Passes on the next thing that one remote has to say.
    fn hear(&mut self, index: usize) {
        let (remote, now) = (&mut self.remotes[index], self.now);
        let Some((peer, server)) = &mut remote.connection else { return };
        match server.poll(&remote.chain, remote.chain.tip()) {
            Some(Answer::Message(message)) => {
                if let NetworkMessage::Headers(headers) = &message {
                    remote.sent_headers += headers.len();
                }
                if let Some(message) = (remote.alter_message)(message) {
                    self.client.receive(*peer, message, &self.chain, &Relay::default(), now);
                }
            }
            Some(Answer::Block { id, .. }) if !remote.is_silent => {
                self.client.progress(*peer, now);
                if now + STEP >= *remote.block_due.get_or_insert(now + remote.pace) {
                    remote.block_due = None;
                    remote.sent_blocks.push(id.height);
                    server.block_sent(now);
                    self.client.receive_block(
                        *peer,
                        (remote.alter_block)(&self.blocks[&id.hash]),
                        now,
                    );
                }
            }
            _ => {}
        }
    }

    fn act(&mut self) {
        let now = self.now;
        while let Some(action) = self.client.poll(&self.chain, now) {
            let mut remotes = self.remotes.iter_mut();
            let mut remote_at = |peer| {
                remotes
                    .find(|it| it.connection.as_ref().is_some_and(|(at, _)| *at == peer))
                    .unwrap()
            };
            match action {
                Action::Dial(peer, target) => {
                    let index = if let Target::Named(index) = target { index } else { 0 };
                    let remote = &mut self.remotes[index];
                    let theirs = Introduction { services: remote.services, nonce: 2, ..LOCAL };
                    remote.connection = Some((peer, Server::new(theirs, remote.chain.tip(), now)));
                    self.client.connected(peer, Place::Hidden, LOCAL, now);
                }
                Action::Send(peer, messages) => {
                    let Remote { connection, chain, .. } = remote_at(peer);
                    for message in messages {
                        let server = &mut connection.as_mut().unwrap().1;
                        server.receive(message, chain, &Relay::default(), now).unwrap();
                    }
                }
                Action::Close { peer, why, .. } => {
                    let remote = remote_at(peer);
                    remote.connection = None;
                    remote.fault.get_or_insert(why);
                }
                Action::AddHeaders(_, headers) => {
                    self.added_headers += headers.len();
                    extend(&mut self.chain, &headers);
                }
                Action::Deliver(id, block) => drop(self.delivered.insert(id, block)),
                Action::AskSeeds => {}
            }
        }
    }
}

use dsn_chain::BodyError;

use super::*;
use crate::protocol::server::strip;

fn world(blocks: &[Block], remotes: Vec<Remote>) -> World {
    let mut world = World::new(chain_of(Network::Regtest, &[]), remotes);
    world.blocks = blocks.iter().map(|block| (block.id().hash, block.clone())).collect();
    world.catch_up();
    world
}

impl World {
    /// Demands a block, and returns how long it took to come.
    #[track_caller]
    fn fetch(&mut self, block: &Block) -> Duration {
        self.client.demand(block.id(), self.now);
        let took = self.until(|it| it.delivered.contains_key(&block.id()));
        assert_eq!(self.delivered.remove(&block.id()), Some(Some(block.bytes().clone())));
        took
    }

    /// Takes blocks one by one as the node does, saying each time which will follow.
    fn fill(&mut self, blocks: &[Block]) -> Duration {
        let ids: Vec<_> = blocks.iter().map(Block::id).collect();
        let each = blocks.iter().enumerate().map(|(at, block)| {
            self.client.expect(&ids[at..], self.now);
            self.fetch(block)
        });
        each.sum()
    }

    fn sent_blocks(&self) -> Vec<usize> {
        self.remotes.iter().map(|remote| remote.sent_blocks.len()).collect()
    }
}

#[test]
fn equal_peers_share_the_work_and_none_is_asked_twice_even_when_all_are_slow() {
    let blocks = mine_blocks(20, 0);
    let remote = || Remote { pace: millis(5000), ..Remote::with_blocks(&blocks) };
    let mut world = world(&blocks, vec![remote(), remote(), remote()]);
    assert!(world.fill(&blocks) < millis(42 * 5000));
    assert_eq!(world.sent_blocks().iter().sum::<usize>(), 120, "{:?}", world.sent_blocks());
}

#[test]
fn a_silent_or_slow_peer_costs_a_short_wait() {
    let blocks = mine_blocks(1, 0);
    let silent = Remote { is_silent: true, ..Remote::with_blocks(&blocks) };
    let slow = Remote { pace: millis(6_000_000), ..Remote::with_blocks(&blocks) };
    for (bad, dropped_after) in [(silent, ANSWER_TIMEOUT), (slow, BLOCK_TIMEOUT)] {
        let mut world = world(&blocks, vec![bad, Remote::with_blocks(&blocks)]);
        let took = world.fill(&blocks);
        assert!(took < millis(101 * 100) + PATIENCE * 2, "{took:?}");
        let took = took + world.until(|it| it.remotes[0].fault == Some(Fault::Timeout("a block")));
        assert!(took.abs_diff(dropped_after) < millis(1000), "{took:?}");
    }
}

#[test]
fn a_stripped_or_mutated_block_is_refused_and_asked_of_another_peer() {
    let blocks = mine_blocks(2, 10);
    let mutate = |block: &Block| {
        let mut block: bitcoin::Block = bitcoin::consensus::deserialize(block.bytes()).unwrap();
        // Of an odd number of transactions, the last can be repeated under the same root.
        block.txdata.extend(block.txdata.last().cloned());
        assert!(block.check_merkle_root());
        bitcoin::consensus::serialize(&block).into()
    };
    let cases =
        [(strip as fn(&Block) -> Bytes, BodyError::MissingWitness), (mutate, BodyError::Repeated)];
    for (alter_block, error) in cases {
        let liar = Remote { alter_block, ..Remote::with_blocks(&blocks) };
        let mut world = world(&blocks, vec![liar, Remote::with_blocks(&blocks)]);
        assert!(world.fetch(&blocks[101]) < millis(300));
        assert_eq!(world.remotes[0].fault, Some(Fault::Block(102, error)));
        assert!(world.until(|it| it.remotes[0].connection.is_some()) > millis(59_000));
    }
}

#[test]
fn a_pruned_peer_is_asked_only_for_what_it_promised() {
    let blocks = mine_blocks(300, 0);
    let services = ServiceFlags::NETWORK_LIMITED | ServiceFlags::WITNESS;
    let mut world = world(&blocks, vec![Remote { services, ..Remote::with_blocks(&blocks) }]);
    assert_eq!(world.client.heights(), Some(113..=400));
    world.fetch(&blocks[112]);
    world.client.demand(blocks[111].id(), world.now);
    world.step();
    assert_eq!(world.delivered[&blocks[111].id()], None);
    assert_eq!(world.remotes[0].sent_blocks, [113]);
}

#[test]
fn a_peer_without_witnesses_is_of_no_use() {
    let old = Remote { services: ServiceFlags::NETWORK, ..Remote::with_headers(&[]) };
    assert_eq!(world(&[], vec![old]).remotes[0].fault, Some(Fault::Lacks("witness data")));
}

#[test]
fn blocks_that_were_expected_and_never_demanded_are_held_within_a_limit_and_then_dropped() {
    let mut generator = dsn_testchain::Generator::new(1);
    // The small ones lead the client to ask for all the large ones at once.
    let mut mined = generator.fund();
    let mut filler = generator.payment();
    filler.output[0].script_pubkey = vec![0; 900_000].into();
    filler.input.iter_mut().for_each(|input| input.witness.clear());
    for _ in 0..50 {
        let mut block = mined[0].clone();
        (block.header.prev_blockhash, block.header.time) =
            mined.last().map(|it| (it.block_hash(), it.header.time + 1)).unwrap();
        block.txdata = vec![block.txdata.remove(0), filler.clone()];
        block.txdata[0].input[0].witness.clear();
        block.txdata[0].output.truncate(1);
        block.header.merkle_root = block.compute_merkle_root().unwrap();
        while !block.header.target().is_met_by(block.block_hash()) {
            block.header.nonce += 1;
        }
        mined.push(block);
    }
    let parse = |(height, it)| {
        Block::parse(bitcoin::consensus::serialize(it).into(), height, Network::Regtest)
    };
    let blocks: Vec<_> = (1..).zip(&mined).map(|it| parse(it).unwrap()).collect();

    let mut world = world(&blocks, vec![Remote::with_blocks(&blocks)]);
    world.fill(&blocks[..100]);
    world.client.expect(&blocks[101..].iter().map(Block::id).collect::<Vec<_>>(), world.now);
    world.until(|it| it.sent_blocks() == [150]);
    let held = world.client.downloads.held_bytes();
    assert!((PREFETCH_BYTES - 1_000_000..=PREFETCH_BYTES).contains(&held), "{held}");
    world.until(|it| it.client.downloads.held_bytes() == 0);
}

//! SIGKILL at 100 random moments: 25 inside each of import, sync, cutting down and reorganisation.

use std::{
    fs,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use dsn_chain::{BlockId, Network};
use dsn_policy::SectorSet;
use dsn_wire::{Advert, SignedAdvert};
use libp2p::identity::Keypair;
use prost::Message;
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

use crate::{
    chains::{Chain, REGTEST},
    contents::{Contents, copy_tree, files, upper_half},
    harness::{Node, Swarm},
    impostor::{ADVERTS, Blocks, Impostor, advert},
};

const KILLS: usize = 25;
/// After this many, a directory is left to finish, and its end state is checked.
const KILLS_IN_A_ROW: usize = 5;
/// It is the only DSN, and what it keeps and fetches is compared with its own half. So it has no
/// room to repair the other.
const DSN: &str = "--factor 2 --seat 1 --max-share 1/2";
const WINDOW: u32 = 3;

/// Small blocks, which share files, among large ones, which get a file each.
fn grow(chain: &mut Chain) {
    for _ in 0..4 {
        chain.mine(30, 15);
        chain.mine(1, 1000);
    }
}

fn chain(seed: u64) -> Chain {
    let mut chain = Chain::new(seed, 0, 0);
    grow(&mut chain);
    chain
}

/// One kind of work, from a directory that has not begun it to one that has done it.
struct Phase<'a> {
    seed: u64,
    start: Option<&'a Path>,
    flags: String,
    /// The chain that it ends on.
    chain: &'a Blocks,
    /// The chain that it leaves.
    stale: Option<&'a Blocks>,
    /// What it keeps of the blocks before the window.
    sectors: SectorSet,
    /// Checks that the last run did no more than what it found undone.
    check_resumed: &'a dyn Fn(&Node, &Contents),
}

impl Phase<'_> {
    fn run(&self) {
        println!("seed {}", self.seed);
        let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
        // Kills follow the first write by up to this long. It adapts to the speed of the machine.
        let mut span = Duration::from_millis(10);
        let (mut kills, mut late, mut advertised) = (0, 0, 0);
        while kills < KILLS {
            let observer = Impostor::new().advertising(advert(Network::Regtest.genesis()));
            let flags = format!("{REGTEST} {} --bootstrap {}", self.flags, observer.address());
            let mut node = Node::new();
            self.start.inspect(|start| copy_tree(start, &node.dir()));
            let mut before = self.contents(&node);
            for _ in 0..KILLS_IN_A_ROW.min(KILLS - kills) {
                kill_at_work(&mut node, &flags, span.mul_f64(rng.random()));
                let after = self.contents(&node);
                self.assert_nothing_lost(&before, &after);
                for advert in own_adverts(&node, observer.take_heard(ADVERTS)) {
                    advertised += self.assert_holds(&advert, &after);
                }
                let done = self.is_done(&node, &after);
                before = after;
                if done {
                    (late, span) = (late + 1, span / 2);
                    break;
                }
                (kills, span) = (kills + 1, span.mul_f64(1.15));
            }
            assert!(late < 200, "the kills do not land inside the work");

            node.restart(&flags);
            node.wait_synced(self.chain.tip().height);
            (self.check_resumed)(&node, &before);
            node.stop();
            let end = self.contents(&node);
            end.assert_complete(self.chain, self.sectors, WINDOW);
            assert!(self.is_done(&node, &end));
        }
        println!("{kills} kills inside, {late} too late, {advertised} advertised blocks checked");
    }

    fn chains(&self) -> Vec<&Blocks> {
        [self.chain].into_iter().chain(self.stale).collect()
    }

    fn contents(&self, node: &Node) -> Contents {
        Contents::of(&node.dir(), &self.chains())
    }

    fn wanted(&self, id: BlockId) -> SectorSet {
        let in_window = id.height + WINDOW > self.chain.tip().height;
        if in_window { SectorSet::ALL } else { self.sectors }
    }

    fn is_done(&self, node: &Node, contents: &Contents) -> bool {
        let as_planned = |id: &BlockId| contents.held.get(id) == Some(&self.wanted(*id));
        let large = files(&node.dir().join("large")).len();
        let expected = self.chain.ids.iter().filter(|id| self.wanted(**id) == SectorSet::ALL);
        let expected = expected.filter(|id| self.chain.at(id.height).bytes().len() >= 256 << 10);
        contents.tip == self.chain.tip()
            && self.chain.ids.iter().all(as_planned)
            // A stale block may stay for as long as its height is in the window.
 && (self.stale.is_some() || large == expected.count())
    }

    /// A block that the plan keeps may go only once the block that replaces it has come.
    #[track_caller]
    fn assert_kept(&self, id: BlockId, sectors: SectorSet, now: &Contents) {
        let best = self.chain.ids[id.height as usize];
        let replaced = best != id && now.has(best, self.sectors);
        let sectors = sectors & if best == id { self.wanted(id) } else { self.sectors };
        assert!(replaced || now.has(id, sectors), "sectors {sectors} of {id} are gone");
    }

    fn assert_nothing_lost(&self, before: &Contents, after: &Contents) {
        assert!(after.tip.height >= before.tip.height);
        before.held.iter().for_each(|(id, sectors)| self.assert_kept(*id, *sectors, after));
    }

    /// Checks an advert against the disk, and returns the number of blocks that it named.
    fn assert_holds(&self, advert: &Advert, contents: &Contents) -> usize {
        let Some(tip) = &advert.tip else { return 0 };
        assert!(contents.tip.height >= tip.height, "the advertised tip is gone");
        let on = |chain: &&Blocks| {
            chain.ids.get(tip.height as usize).is_some_and(|id| id.hash[..] == tip.hash)
        };
        let chain = self.chains().into_iter().find(on).unwrap();

        let shares = advert
            .sectors
            .iter()
            .map(|it| (SectorSet::from_bytes(&it.sectors).unwrap(), it.heights.unwrap()));
        let claims = shares.chain(advert.whole.iter().map(|heights| (SectorSet::ALL, *heights)));
        let claims =
            claims.flat_map(|(sectors, it)| (it.first..=it.last).map(move |at| (at, sectors)));
        claims
            .map(|(at, sectors)| self.assert_kept(chain.ids[at as usize], sectors, contents))
            .count()
    }
}

/// The node also passes on the adverts of its peers.
fn own_adverts(node: &Node, heard: Vec<Vec<u8>>) -> Vec<Advert> {
    let secret = fs::read(node.dir().join("identity.key")).unwrap();
    let key = Keypair::ed25519_from_bytes(secret).unwrap().public().encode_protobuf();
    let signed = heard.iter().map(|it| SignedAdvert::decode(&it[..]).unwrap());
    signed.filter(|it| it.public_key == key).map(|it| Advert::decode(it.advert).unwrap()).collect()
}

/// Starts the node, and kills it `delay` after it has first written a header, a block or a share.
fn kill_at_work(node: &mut Node, flags: &str, delay: Duration) {
    let dir = node.dir();
    let sizes = || -> Vec<(PathBuf, u64)> {
        let records = ["shares", "small", "large"].into_iter().flat_map(|it| files(&dir.join(it)));
        let data = records.filter(|file| file.extension().is_some_and(|it| it == "dat"));
        let sized = |file: PathBuf| Some((file.clone(), fs::metadata(file).ok()?.len()));
        data.chain([dir.join("headers.log")]).filter_map(sized).filter(|it| it.1 > 0).collect()
    };
    let (idle, started) = (sizes(), Instant::now());
    node.spawn(flags);
    while sizes() == idle {
        assert!(started.elapsed() < Duration::from_secs(120), "no work: {}", node.log());
        thread::sleep(Duration::from_micros(500));
    }
    thread::sleep(delay);
    node.kill();
    assert!(!node.log().contains("error"), "{}", node.log());
}

/// Panics if the node fetched more than the parts that it lacked at its start.
fn assert_fetched_only_the_rest(node: &Node, found: &Contents, chain: &Blocks) {
    let needed = |id: &BlockId| {
        if id.height + WINDOW > chain.tip().height { SectorSet::ALL } else { upper_half() }
    };
    let lacking = chain.ids.iter().filter(|id| !found.has(**id, needed(id)));
    // A whole block costs more than a share of it with its manifest, unless it is tiny.
    let most: usize = lacking.map(|id| chain.at(id.height).bytes().len() + 1000).sum();
    let fetched = node.status()["downloaded_bytes"].as_u64().unwrap() as usize;
    assert!(fetched <= most, "it fetched {fetched} bytes, and lacked at most {most}");
}

/// A stopped DSN that has imported `chain`.
fn imported(chain: &Chain, window: u32) -> Node {
    let node = Node::new();
    let words = format!("import {REGTEST} --factor 2 --seat 1 --window {window}");
    crate::harness::succeed(node.command(&words).arg(chain.file().path()));
    node
}

#[test]
fn sigkill_during_import() {
    let chain = chain(81);
    let (file, blocks) = (chain.file(), Blocks::of(&chain));
    Phase {
        seed: 81,
        start: None,
        flags: format!("--archive --window {WINDOW} --import {}", file.path().display()),
        chain: &blocks,
        stale: None,
        sectors: SectorSet::ALL,
        check_resumed: &|node, found| {
            let rest = blocks.ids[1..].iter().filter(|id| !found.held.contains_key(id)).count();
            let line = format!("Imported {rest} of {} blocks", chain.tip());
            crate::harness::wait_for(|| node.log().contains(&line).then_some(()).ok_or(node.log()));
        },
    }
    .run();
}

#[test]
fn sigkill_during_sync() {
    let chain = chain(82);
    let (swarm, blocks) =
        (Swarm::seed(REGTEST, chain.file().path(), chain.tip()), Blocks::of(&chain));
    Phase {
        seed: 82,
        start: None,
        flags: format!("{DSN} --window {WINDOW} --bootstrap {}", swarm.archive.address()),
        chain: &blocks,
        stale: None,
        sectors: upper_half(),
        check_resumed: &|node, found| assert_fetched_only_the_rest(node, found, &blocks),
    }
    .run();
}

#[test]
fn sigkill_while_cutting_down() {
    let chain = chain(83);
    let (start, blocks) = (imported(&chain, chain.tip()), Blocks::of(&chain));
    // Nobody else has these blocks, so whatever it lost would stay lost.
    Phase {
        seed: 83,
        start: Some(&start.dir()),
        flags: format!("{DSN} --window {WINDOW} --force"),
        chain: &blocks,
        stale: None,
        sectors: upper_half(),
        check_resumed: &|node, _| assert_eq!(node.status()["downloaded_bytes"], 0),
    }
    .run();
}

#[test]
fn sigkill_during_a_reorganisation() {
    let mut stale = Chain::new(84, 0, 0);
    let mut best = stale.fork(85);
    grow(&mut stale);
    best.mine(2, 15);
    grow(&mut best);
    let (start, swarm) =
        (imported(&stale, WINDOW), Swarm::seed(REGTEST, best.file().path(), best.tip()));
    let blocks = Blocks::of(&best);
    Phase {
        seed: 84,
        start: Some(&start.dir()),
        flags: format!("{DSN} --window {WINDOW} --bootstrap {}", swarm.archive.address()),
        chain: &blocks,
        stale: Some(&Blocks::of(&stale)),
        sectors: upper_half(),
        check_resumed: &|node, found| assert_fetched_only_the_rest(node, found, &blocks),
    }
    .run();
}

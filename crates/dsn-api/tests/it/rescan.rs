//! A wallet finds its old coins on a pruned bitcoind.

use bitcoin::bip32::{ChildNumber, Xpriv, Xpub};
use bitcoin::secp256k1::{Message, Secp256k1};
use bitcoin::sighash::SighashCache;
use bitcoin::{EcdsaSighashType, NetworkKind, Transaction, Witness, ecdsa};
use dsn_api::{Client, ClientError};
use dsn_bitcoin_p2p::Peering;
use dsn_bitcoind::{Rescan, Rescanned};
use serde_json::json;

use crate::bitcoind::{Core, KEYPOOL, script_at};
use crate::fake_core::frame;
use crate::filter_peer::{self, Conduct};
use crate::made::{Made, anyone, coin, pay};
use crate::support::{Dsn, until};

const WALLET: &str = "old coins #1?é";
/// What the wallet has in the end, in satoshis, and in how many transactions.
const BALANCE: u64 = 20_000 + 400_000 + 8_000_000;
const TRANSACTIONS: u64 = 5;

fn keys(seed: u8) -> (Xpriv, Xpub) {
    let private = Xpriv::new_master(NetworkKind::Test, &[seed; 32]).unwrap();
    (private, Xpub::from_priv(&Secp256k1::new(), &private))
}

/// Spends the first output of `funding`, which pays the wallet's first key, with no change.
fn sweep(funding: &Transaction) -> Transaction {
    let (curve, output) = (Secp256k1::new(), &funding.output[0]);
    let key = keys(1).0.derive_priv(&curve, &[ChildNumber::from(0)]).unwrap().private_key;
    let mut spend = pay(coin(funding, 0), &[(500, anyone())]);
    let digest = SighashCache::new(&spend)
        .p2wpkh_signature_hash(0, &output.script_pubkey, output.value, EcdsaSighashType::All)
        .unwrap();
    let signature = ecdsa::Signature::sighash_all(curve.sign_ecdsa(&Message::from(digest), &key));
    spend.input[0].witness = Witness::p2wpkh(&signature, &key.public_key(&curve));
    spend
}

/// Pays the wallet at heights 111, 121, 131 and 450, and spends the first coin at 141. The third
/// payment is to a key that the wallet looks for only once it has seen the second.
fn chain() -> Made {
    let (mut chain, public) = (Made::new(), keys(1).1);
    chain.grow_to(100);
    let source = pay(coin(&chain.at(1).txdata[0], 0), &vec![(100_000_000, anyone()); 4]);
    chain.mine(vec![source.clone()]);
    let to = |vout, sats, key| pay(coin(&source, vout), &[(sats, script_at(&public, key))]);
    let first = to(0, 1_000, 0);
    for height in 102..=170 {
        chain.mine_ballast(match height {
            111 => vec![first.clone()],
            121 => vec![to(1, 20_000, KEYPOOL - 1)],
            131 => vec![to(2, 400_000, 2 * KEYPOOL - 1)],
            141 => vec![sweep(&first)],
            _ => Vec::new(),
        });
    }
    chain.grow_to(449);
    chain.mine(vec![to(3, 8_000_000, 1)]);
    // An import reads the two hours before the tip, whatever its timestamp.
    chain.seconds_apart = 600;
    chain.grow_to(470);
    chain
}

/// A pruned bitcoind with an empty wallet, its node, and a peer with the rest of history.
struct Scene {
    core: Core,
    dsn: Dsn,
    peer: Dsn,
}

impl Scene {
    async fn new(args: &[&str]) -> Self {
        let (chain, core) = (chain(), Core::with(args).await);
        core.submit(&chain.blocks).await;
        let dsn = Dsn::seat(0, 2).proxying(core.client()).start().await;
        dsn.follow(core.client());
        let peer = Dsn::seat(1, 2).joining(&dsn).start().await;
        peer.synced_to(chain.tip()).await;
        dsn.synced_to(chain.tip()).await;
        dsn.covered().await;
        // An index that is being built holds pruning back.
        until("pruning", async || {
            core.call("pruneblockchain", json!([180])).await.as_i64() > Some(160)
        })
        .await;
        let scene = Self { core, dsn, peer };
        scene.create_wallet(WALLET).await;
        scene
    }

    /// Gives the node Bitcoin peers that offer filters. Returns what keeps them, and their addresses.
    async fn meet(&self, conducts: &[Conduct]) -> (Peering, Vec<String>) {
        let (chain, mut config) = (chain(), dsn_bitcoin_p2p::Config::default());
        for conduct in conducts {
            config.peers.push(
                filter_peer::start(&chain.blocks, *conduct).await.to_string().parse().unwrap(),
            );
        }
        let addresses = config.peers.iter().map(ToString::to_string).collect();
        let peering = Peering::start(&self.dsn.node, config).await.unwrap();
        self.dsn.wait(|it| it.bitcoin.outbound_peers == conducts.len()).await;
        (peering, addresses)
    }

    async fn create_wallet(&self, name: &str) {
        self.core.call("createwallet", json!([name, true, true])).await;
        self.import(name, 1).await;
    }

    async fn import(&self, wallet: &str, seed: u8) {
        let info =
            self.core.call("getdescriptorinfo", json!([format!("wpkh({}/*)", keys(seed).1)]));
        let import = json!({ "desc": info.await["descriptor"], "timestamp": "now" });
        let imported = self.core.call_wallet(wallet, "importdescriptors", json!([[import]])).await;
        assert_eq!(imported[0]["success"], true, "{imported}");
    }

    async fn rescan(&self, wallet: &str, from: Option<u32>) -> Result<Rescanned, ClientError> {
        let request =
            Rescan { wallet: wallet.into(), from, slice_bytes: Some(50_000), no_filters: false };
        self.client().await.rescan(&request, |done, total| assert!(done <= total)).await
    }

    async fn client(&self) -> Client {
        Client::connect(self.dsn.cookie_file().parent().unwrap()).await.unwrap()
    }

    async fn balance(&self, wallet: &str) -> u64 {
        let balances = self.core.call_wallet(wallet, "getbalances", json!([])).await;
        (balances["mine"]["trusted"].as_f64().unwrap() * 1e8).round() as u64
    }

    /// Makes bitcoind fail every scan that starts above `height`.
    fn fail_above(&self, height: u64, message: &'static str, mut times: usize) {
        self.core.inject(move |request| {
            let call = serde_json::from_slice::<serde_json::Value>(request).ok()?[0].take();
            let fails =
                call["method"] == "rescanblockchain" && call["params"][0].as_u64()? > height;
            (fails && times > 0).then(|| {
                times -= 1;
                frame(request, |_, _| Err((-1, message)))
            })
        });
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_pruned_block_goes_through_in_slices_and_is_pruned_again() {
    let scene = Scene::new(&["-prune=1"]).await;
    let (core, first_kept) = (&scene.core, scene.core.first_kept().await);
    let disk = async || core.call("getblockchaininfo", json!([])).await["size_on_disk"].as_u64();
    let before = disk().await.unwrap();
    // As if bitcoind had pruned a slice before reading it.
    scene.fail_above(115, "Can't rescan beyond pruned data.", 2);

    let mut peak = 0;
    let watch = async {
        loop {
            peak = disk().await.unwrap().max(peak);
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
    };
    let done = tokio::select! { done = scene.rescan(WALLET, None) => done.unwrap(), () = watch => unreachable!() };
    assert_eq!(scene.balance(WALLET).await, BALANCE);
    assert_eq!((done.from, done.to, done.filtered, done.resumed_at), (1, 470, false, None));
    assert_eq!((done.transactions, done.new_transactions), (TRANSACTIONS, TRANSACTIONS));
    assert_eq!(u64::from(done.restored_blocks), first_kept - 1);
    assert!(done.restored_bytes > 1_200_000 && peak < before + 400_000, "{peak:?}");
    assert!(disk().await.unwrap() < before + 140_000);
    assert_eq!(core.first_kept().await, first_kept);

    scene.create_wallet("young").await;
    assert_eq!(scene.rescan("young", Some(400)).await.unwrap().restored_blocks, 0);
    assert_eq!(scene.balance("young").await, 8_000_000);
    for (wallet, from, cause) in [("absent", 1, "listwallets"), (WALLET, 471, "ends at height 470")]
    {
        let error = scene.rescan(wallet, Some(from)).await.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    scene.peer.stop().await;
    until("the peer to go", async || scene.dsn.node.status().peers == 0).await;
    let request =
        Rescan { wallet: WALLET.into(), from: None, slice_bytes: None, no_filters: false };
    let client = Client::connect(scene.dsn.cookie_file().parent().unwrap()).await.unwrap();
    let error = client.rescan(&request, |_, _| ()).await.unwrap_err().to_string();
    assert!(error.contains("cannot recover block") && error.contains("again"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn filters_choose_the_blocks_and_are_asked_again_about_new_keys() {
    let scene = Scene::new(&["-prune=1", "-blockfilterindex"]).await;
    let done = scene.rescan(WALLET, None).await.unwrap();
    assert_eq!((scene.balance(WALLET).await, done.transactions), (BALANCE, TRANSACTIONS));
    assert!(done.filtered && done.restored_blocks < 10, "{done:?}");

    // Scripts rely on these names.
    let fields = "filtered from new_transactions restored_blocks restored_bytes resumed_at to \
        transactions";
    assert!(fields.split(' ').all(|field| json!(done).get(field).is_some()), "{done:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_interrupted_rescan_goes_on_unless_the_wallet_has_changed() {
    let mut scene = Scene::new(&["-prune=1"]).await;
    scene.create_wallet("changed").await;
    // One rescan is stopped by a fault, and the other by its user.
    scene.fail_above(135, "Rescan aborted.", 1);
    scene.rescan("changed", None).await.unwrap_err();
    scene.fail_above(135, "Wallet is currently rescanning. Abort existing rescan or wait.", 9999);
    let (request, (report, mut progress)) = (
        Rescan { wallet: WALLET.into(), from: None, slice_bytes: Some(50_000), no_filters: false },
        tokio::sync::watch::channel(0),
    );
    let client = scene.client().await;
    tokio::select! {
        ended = client.rescan(&request, |done, _| _ = report.send(done)) => panic!("{ended:?}"),
        _ = progress.wait_for(|done| *done >= 135) => {}
    }
    drop(client);
    scene.dsn = scene.dsn.stop().await.joining(&scene.peer).start().await;
    scene.dsn.covered().await;
    scene.core.recover();

    let done = scene.rescan(WALLET, None).await.unwrap();
    assert!(done.resumed_at > Some(135) && done.restored_blocks < 50, "{done:?}");
    assert_eq!(scene.balance(WALLET).await, BALANCE);
    assert_eq!(scene.rescan(WALLET, Some(150)).await.unwrap().resumed_at, None);
    scene.import("changed", 2).await;
    assert_eq!(scene.rescan("changed", Some(130)).await.unwrap().resumed_at, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bitcoind_that_takes_no_pruned_block_back_is_told_the_version_it_needs() {
    let scene = Scene::new(&["-prune=1"]).await;
    // Before version 29, Core answers so for any block that it has once validated.
    scene.core.inject(|request| {
        let is_it = String::from_utf8_lossy(request).contains("\"submitblock\"");
        is_it.then(|| frame(request, |_, _| Ok("duplicate".into())))
    });
    let error = scene.rescan(WALLET, None).await.unwrap_err().to_string();
    assert!(error.contains("Bitcoin Core 29"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn peers_filters_find_the_same_coins_past_the_first_keypool_and_the_cost_is_told_without() {
    let scene = Scene::new(&["-prune=1"]).await;
    let (client, mut request) =
        (scene.client().await, Rescan { wallet: WALLET.into(), ..Rescan::default() });
    let cost = client.rescan_cost(&request).await.unwrap();
    assert_eq!(u64::from(cost.pruned_blocks), scene.core.first_kept().await - 1);
    assert!(
        cost.pruned_bytes > Some(0) && cost.unfiltered_because.unwrap().contains("offers filters")
    );

    let _peers = scene.meet(&[Conduct::Honest; 2]).await;
    assert_eq!(client.rescan_cost(&request).await.unwrap().unfiltered_because, None);
    let done = client.rescan(&request, |_, _| ()).await.unwrap();
    assert_eq!((scene.balance(WALLET).await, done.transactions), (BALANCE, TRANSACTIONS));
    assert_eq!((done.filtered, done.filter_peers, done.false_filters_from.len()), (true, 2, 0));

    scene.create_wallet("in full").await;
    (request.wallet, request.no_filters) = ("in full".into(), true);
    let full = client.rescan(&request, |_, _| ()).await.unwrap();
    assert_eq!((scene.balance("in full").await, full.filtered), (BALANCE, false));
    assert!((done.restored_bytes + done.filter_bytes) * 100 < full.restored_bytes * 15, "{done:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn one_honest_peer_is_enough_against_false_filters() {
    use Conduct::*;
    let scene = Scene::new(&["-prune=1"]).await;
    let rescan = async |name: &str, conducts: &[Conduct]| {
        scene.create_wallet(name).await;
        let (_peering, addresses) = scene.meet(conducts).await;
        (scene.rescan(name, None).await, scene.balance(name).await, addresses)
    };
    let (done, balance, _) = rescan("deceived", &[HidesPayments(131)]).await;
    assert_eq!((done.unwrap().filter_peers, balance), (1, BALANCE - 400_000));

    let (done, balance, addresses) =
        rescan("outvoted", &[Honest, HidesPayments(131), HidesPayments(131)]).await;
    let Rescanned { filter_peers, mut false_filters_from, .. } = done.unwrap();
    false_filters_from.sort_by_key(|it| *it != addresses[1]);
    assert_eq!((filter_peers, &false_filters_from[..], balance), (1, &addresses[1..], BALANCE));

    // The block cannot show this one up, so both versions count.
    let (done, balance, _) =
        rescan("spent", &[HidesSpends(141), HidesSpends(141), HidesSpends(141), Honest]).await;
    assert_eq!((done.unwrap().filter_peers, balance), (4, BALANCE));

    for (name, conducts, cause) in [
        ("padded", &[Honest, Pads][..], "keep giving different filters"),
        ("swapped", &[Swaps], "not the one it had named"),
    ] {
        let error = rescan(name, conducts).await.0.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

//! What differs between Bitcoin's networks.

use bitcoin::Work;
use dsn_chain::Network;

pub(crate) struct Params {
    pub port: u16,
    /// The DNS seeds that Bitcoin Core 31 uses.
    pub seeds: &'static [&'static str],
    /// The real chain has more than 2 to this power of work.
    work_exponent: usize,
    /// It gets there within this many headers.
    pub headers_to_prove: usize,
}

impl Params {
    pub(crate) fn of(network: Network) -> Self {
        let (port, work_exponent, headers_to_prove, seeds): (_, _, _, &[_]) = match network {
            Network::Mainnet => (8333, 92, 800_000, MAINNET_SEEDS),
            Network::Testnet3 => (18333, 70, 2_600_000, TESTNET3_SEEDS),
            Network::Testnet4 => (48333, 66, 100_000, TESTNET4_SEEDS),
            Network::Signet => (38333, 41, 400_000, SIGNET_SEEDS),
            _ => (18444, 0, 100_000, &[]),
        };
        Self { port, seeds, work_exponent, headers_to_prove }
    }

    pub(crate) fn minimum_work(&self) -> Work {
        let mut bytes = [0; 32];
        bytes[self.work_exponent / 8] = 1 << (self.work_exponent % 8);
        Work::from_le_bytes(bytes)
    }
}

const MAINNET_SEEDS: &[&str] = &[
    "dnsseed.bluematt.me",
    "seed.bitcoin.jonasschnelli.ch",
    "seed.btc.petertodd.net",
    "seed.bitcoin.sprovoost.nl",
    "dnsseed.emzy.de",
    "seed.bitcoin.wiz.biz",
    "seed.mainnet.achownodes.xyz",
];
const TESTNET3_SEEDS: &[&str] = &[
    "testnet-seed.bitcoin.jonasschnelli.ch",
    "seed.tbtc.petertodd.net",
    "seed.testnet.bitcoin.sprovoost.nl",
    "testnet-seed.bluematt.me",
    "seed.testnet.achownodes.xyz",
];
const TESTNET4_SEEDS: &[&str] = &["seed.testnet4.bitcoin.sprovoost.nl", "seed.testnet4.wiz.biz"];
const SIGNET_SEEDS: &[&str] = &["seed.signet.bitcoin.sprovoost.nl", "seed.signet.achownodes.xyz"];

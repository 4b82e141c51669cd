//! A peer's signed statement of what it holds, and its wire form.

use std::{ops::RangeInclusive, time::Duration};

use bytes::Bytes;
use dsn_chain::{BlockId, Network};
use dsn_policy::{
    Holdings, SECTORS, SectorSet,
    keeper::{Claim, Layer, Sighting},
    parity::PieceSet,
};
use dsn_wire::{self as wire, SignedAdvert};
use libp2p::{
    Multiaddr, PeerId,
    identity::{Keypair, PublicKey},
};
use prost::Message;
use sha2::{Digest, Sha256};

use crate::{
    limits::{
        ADDRESSES_PER_PEER, ADVERT_BLOCKS_BEHIND, ADVERT_BYTES, LONGEST_RENEWAL, RANGES_PER_ADVERT,
    },
    protocol::{Label, Topic, address, block_name},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Advert {
    pub addresses: Vec<Multiaddr>,
    pub base: BlockId,
    pub tip: Option<BlockId>,
    pub holdings: Holdings,
    /// Where it holds some blocks, and `holdings` had no room to say which.
    pub patchy: Holdings,
    pub claim: Option<Claim>,
    /// What it still serves, and asks the others to take on.
    pub handing_over: SectorSet,
    /// The key of its named swarm.
    pub swarm: Option<[u8; 20]>,
    pub name: Option<Label>,
    /// It refuses long transfers, to stay within its monthly cap.
    pub sparing: bool,
    /// It offers to relay.
    pub relays: bool,
    /// It trades new blocks in slices.
    pub slices: bool,
    /// It asks its neighbours for newer adverts, and so needs no renewal to be gossiped.
    pub refreshes: bool,
    pub archive: bool,
    pub txindex: bool,
    pub unreachable: bool,
    /// The longest time until it signs its next advert.
    pub renewal: Option<Duration>,
    /// It is for the peer's neighbours, who do not gossip it further.
    pub local: bool,
}

/// An advert whose signature holds, with the bytes to pass on.
#[derive(Clone, Debug)]
pub(crate) struct Signed {
    pub peer: PeerId,
    pub sequence: u64,
    pub advert: Advert,
    pub wire: SignedAdvert,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BadAdvert {
    #[error("an advert over {ADVERT_BYTES} bytes")]
    TooLarge,
    #[error("an advert with a bad signature")]
    Signature,
    #[error("a malformed advert")]
    Malformed,
}

impl Signed {
    pub(crate) fn new(advert: Advert, sequence: u64, key: &Keypair, network: Network) -> Self {
        let body = advert.to_wire(sequence).encode_to_vec();
        // Only RSA keys can fail to sign.
        let signature = key.sign(&signed_bytes(&body, network)).unwrap_or_default();
        let public_key = key.public().encode_protobuf().into();
        let wire = SignedAdvert { advert: body.into(), public_key, signature: signature.into() };
        Self { peer: key.public().to_peer_id(), sequence, advert, wire }
    }

    pub(crate) fn check(wire: &SignedAdvert, network: Network) -> Result<Self, BadAdvert> {
        if wire.encoded_len() > ADVERT_BYTES {
            return Err(BadAdvert::TooLarge);
        }
        let key = PublicKey::try_decode_protobuf(&wire.public_key).or(Err(BadAdvert::Signature))?;
        if !key.verify(&signed_bytes(&wire.advert, network), &wire.signature) {
            return Err(BadAdvert::Signature);
        }
        let body = wire::Advert::decode(&*wire.advert).or(Err(BadAdvert::Malformed))?;
        // Copied, or one advert would keep the whole message that it came in alive.
        let wire = SignedAdvert {
            advert: Bytes::copy_from_slice(&wire.advert),
            public_key: Bytes::copy_from_slice(&wire.public_key),
            signature: Bytes::copy_from_slice(&wire.signature),
        };
        let advert = Advert::from_wire(&body).ok_or(BadAdvert::Malformed)?;
        Ok(Self { peer: key.to_peer_id(), sequence: body.sequence, advert, wire })
    }

    /// As a node sees it that has a proxy or not. A peer that can be dialled only at an onion address
    /// says that it is unreachable, so that nodes which cannot dial it do not count it as a copy.
    pub(super) fn see_with(&mut self, has_proxy: bool) {
        self.advert.unreachable &=
            !(has_proxy && self.advert.addresses.iter().any(address::is_onion));
    }

    /// The peer in the keeper's terms, taking it at its word.
    pub(crate) fn sighting(&self) -> Sighting<'_> {
        let advert = &self.advert;
        Sighting {
            key: rank(self.peer),
            holdings: &advert.holdings,
            patchy: &advert.patchy,
            claim: advert.claim,
            handing_over: advert.handing_over,
            archive: advert.archive,
            reached: true,
            doubted: false,
            network: None,
        }
    }
}

/// The number that breaks ties between nodes. Every node works out the same one.
pub(crate) fn rank(peer: PeerId) -> u64 {
    Sha256::digest(peer.to_bytes())[..8].iter().fold(0, |rank, byte| rank << 8 | u64::from(*byte))
}

/// The topic name keeps a signature from meaning anything on another network or in another use.
fn signed_bytes(body: &[u8], network: Network) -> Vec<u8> {
    [Topic::Adverts.name(network).as_bytes(), body].concat()
}

fn pairwise<T>(these: &[T], those: &[T], matches: impl Fn(&T, &T) -> bool) -> bool {
    these.len() == those.len() && these.iter().zip(those).all(|(a, b)| matches(a, b))
}

impl Advert {
    /// How long it counts. One renewal may be lost.
    pub(crate) fn lifetime(&self) -> Option<Duration> {
        self.renewal.map(|renewal| renewal * 9 / 4)
    }

    /// How many blocks the peer may go on past this advert before the rest of the swarm has a newer
    /// one. That allows one block for gossip to spread, and more for the slower refreshing.
    pub(crate) fn unreported_blocks(&self) -> u32 {
        ADVERT_BLOCKS_BEHIND + if self.refreshes { 7 } else { 1 }
    }

    /// Whether all that it adds to `earlier` is the next header, which is gossiped anyway.
    pub(crate) fn has_only_a_new_header(&self, earlier: &Self) -> bool {
        self.tip.zip(earlier.tip).is_some_and(|(new, old)| new.height == old.height + 1)
            && *self == Self { tip: self.tip, local: self.local, ..earlier.clone() }
    }

    /// Whether it differs from `earlier` only by having followed the tip for up to `blocks`.
    pub(crate) fn follows(&self, earlier: &Self, blocks: u32) -> bool {
        let near = |new: u32, old: u32| new.checked_sub(old).is_some_and(|moved| moved <= blocks);
        let slid = |new: &RangeInclusive<u32>, old: &RangeInclusive<u32>| {
            near(*new.start(), *old.start()) && near(*new.end(), *old.end())
        };
        let moved_on = |new: &Holdings, old: &Holdings| {
            [Layer::Sectors, Layer::Parity].into_iter().all(|layer| {
                let [new, old] = [new, old].map(|it| Vec::from_iter(it.spans(layer)));
                pairwise(&new, &old, |a, b| a.0 == b.0 && slid(a.1, b.1))
            }) && pairwise(&new.whole, &old.whole, slid)
                && pairwise(new.drawn.as_slice(), old.drawn.as_slice(), slid)
        };
        let (holdings, patchy) = (self.holdings.clone(), self.patchy.clone());
        *self == Self { tip: self.tip, holdings, patchy, local: self.local, ..earlier.clone() }
            && pairwise(self.tip.as_slice(), earlier.tip.as_slice(), |a, b| {
                near(a.height, b.height)
            })
            && moved_on(&self.holdings, &earlier.holdings)
            && moved_on(&self.patchy, &earlier.patchy)
    }

    fn to_wire(&self, sequence: u64) -> wire::Advert {
        let heights = |range: &RangeInclusive<u32>| wire::Heights {
            first: *range.start(),
            last: *range.end(),
        };
        let spans = |holdings: &Holdings, layer| -> Vec<_> {
            let span = |(set, range): (SectorSet, _)| wire::SectorHeights {
                sectors: set.to_bytes().into(),
                heights: Some(heights(range)),
            };
            holdings.spans(layer).map(span).collect()
        };
        let patchy = wire::Patchy {
            sectors: spans(&self.patchy, Layer::Sectors).pop(),
            whole: self.patchy.whole.first().map(heights),
            drawn: self.patchy.drawn.as_ref().map(heights),
            pieces: spans(&self.patchy, Layer::Parity).pop(),
        };
        let claim = |layer| {
            self.claim.filter(|claim| claim.layer == layer).map(|claim| wire::Claim {
                own: claim.own.to_bytes().into(),
                claimed: claim.claimed.to_bytes().into(),
                max_sectors: claim.max_sectors.into(),
                movable: claim.movable,
            })
        };
        let mut advert = wire::Advert {
            sequence,
            addresses: self.addresses.iter().map(|address| address.to_vec().into()).collect(),
            base: Some(block_name::encode(self.base)),
            tip: self.tip.map(block_name::encode),
            sectors: spans(&self.holdings, Layer::Sectors),
            pieces: spans(&self.holdings, Layer::Parity),
            patchy: Some(patchy).filter(|it| *it != wire::Patchy::default()),
            whole: self.holdings.whole.iter().map(heights).collect(),
            drawn: self.holdings.drawn.as_ref().map(heights),
            claim: claim(Layer::Sectors),
            parity_claim: claim(Layer::Parity),
            handing_over: match self.handing_over.is_empty() {
                true => Bytes::new(),
                false => self.handing_over.to_bytes().into(),
            },
            swarm: self.swarm.map(Vec::from).unwrap_or_default().into(),
            name: self.name.as_ref().map(Label::to_string).unwrap_or_default().into(),
            sparing: self.sparing,
            relays: self.relays,
            slices: self.slices,
            refreshes: self.refreshes,
            archive: self.archive,
            txindex: self.txindex,
            unreachable: self.unreachable,
            renewal_seconds: self.renewal.map_or(0, |it| it.as_secs() as u32),
            local: self.local,
        };
        // Peers ban for an oversize advert. The ranges come longest first, so the last go.
        while advert.encoded_len() > ADVERT_BYTES - 256
            && advert.sectors.pop().or_else(|| advert.pieces.pop()).is_some()
        {}
        advert
    }

    /// Drops what is past a limit or of an unknown kind, as a later version may send more.
    fn from_wire(advert: &wire::Advert) -> Option<Self> {
        let heights = |range: &wire::Heights| range.first..=range.last;
        let set = |bytes: &Bytes| SectorSet::from_bytes(bytes).ok();
        let addresses =
            advert.addresses.iter().filter_map(|it| Multiaddr::try_from(it.to_vec()).ok());
        let spans = |spans: &[wire::SectorHeights]| -> Option<Vec<_>> {
            let span =
                |it: &wire::SectorHeights| Some((set(&it.sectors)?, heights(it.heights.as_ref()?)));
            spans.iter().take(RANGES_PER_ADVERT).map(span).collect()
        };
        let read = |sectors, pieces, whole: &[wire::Heights], drawn: Option<wire::Heights>| {
            let mut holdings = Holdings::default();
            holdings.sectors = spans(sectors)?;
            let numbered = |(numbers, span)| (PieceSet::numbered(numbers), span);
            holdings.pieces = spans(pieces)?.into_iter().map(numbered).collect();
            holdings.whole = whole.iter().take(RANGES_PER_ADVERT).map(heights).collect();
            holdings.drawn = drawn.as_ref().map(heights);
            Some(holdings)
        };
        let holdings = read(&advert.sectors, &advert.pieces, &advert.whole, advert.drawn)?;
        // Released nodes pass the fields from `patchy` on unread, so a bad one must not get its
        // sender banned.
        let patchy = advert.patchy.as_ref().and_then(|it| {
            read(it.sectors.as_slice(), it.pieces.as_slice(), it.whole.as_slice(), it.drawn)
        });
        let claim = |(claim, layer): (&wire::Claim, Layer)| {
            let own = set(&claim.own)?;
            let max_sectors = claim.max_sectors.min(SECTORS.into()) as u16;
            Some(Claim {
                layer,
                own,
                claimed: set(&claim.claimed)? | own,
                max_sectors,
                movable: claim.movable,
            })
        };
        // A node is in one layer, so one that names both counts only for its sectors.
        let parity_claim = advert.parity_claim.as_ref().map(|it| (it, Layer::Parity));
        let claimed = advert.claim.as_ref().map(|it| (it, Layer::Sectors)).or(parity_claim);
        Some(Self {
            addresses: addresses.filter(address::is_dialable).take(ADDRESSES_PER_PEER).collect(),
            base: block_name::decode(advert.base.as_ref()?)?,
            tip: advert.tip.as_ref().map_or(Some(None), |tip| block_name::decode(tip).map(Some))?,
            holdings,
            patchy: patchy.unwrap_or_default(),
            claim: claimed.map_or(Some(None), |it| claim(it).map(Some))?,
            handing_over: set(&advert.handing_over).unwrap_or_default(),
            swarm: (*advert.swarm).try_into().ok(),
            name: Label::from_peer(&advert.name),
            sparing: advert.sparing,
            relays: advert.relays,
            slices: advert.slices,
            refreshes: advert.refreshes,
            archive: advert.archive,
            txindex: advert.txindex,
            unreachable: advert.unreachable,
            renewal: (advert.renewal_seconds > 0)
                .then(|| Duration::from_secs(advert.renewal_seconds.into()).min(LONGEST_RENEWAL)),
            local: advert.local,
        })
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use bitcoin::{BlockHash, hashes::Hash};
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    pub(crate) fn sample(key: &Keypair, sequence: u64) -> Signed {
        let sectors: SectorSet = (256..512).collect();
        let advert = Advert {
            addresses: vec!["/ip4/127.0.0.1/tcp/8433".parse().unwrap()],
            base: Network::Regtest.genesis(),
            tip: Some(BlockId { height: 9, hash: BlockHash::all_zeros() }),
            holdings: Holdings::default().with_sectors(sectors, 0..=9).with_whole(8..=9),
            patchy: Holdings::default().with_whole(2..=6),
            claim: Some(Claim {
                layer: Layer::Sectors,
                own: sectors,
                claimed: sectors,
                max_sectors: 512,
                movable: true,
            }),
            handing_over: (256..300).collect(),
            swarm: Some([7; 20]),
            name: "Ada's attic".parse().ok(),
            sparing: true,
            relays: true,
            archive: false,
            txindex: true,
            slices: true,
            refreshes: true,
            unreachable: false,
            renewal: Some(LONGEST_RENEWAL),
            local: false,
        };
        Signed::new(advert, sequence, key, Network::Regtest)
    }

    #[test]
    fn an_advert_holds_only_unchanged_and_on_its_own_network() {
        let signed = sample(&Keypair::generate_ed25519(), 7);
        let read = Signed::check(&signed.wire, Network::Regtest).unwrap();
        assert_eq!((read.peer, read.sequence, &read.advert), (signed.peer, 7, &signed.advert));
        assert_eq!(Signed::check(&signed.wire, Network::Signet).unwrap_err(), BadAdvert::Signature);

        for at in 0..signed.wire.advert.len() {
            let mut body = signed.wire.advert.to_vec();
            body[at] ^= 1;
            let forged = SignedAdvert { advert: body.into(), ..signed.wire.clone() };
            assert_eq!(Signed::check(&forged, Network::Regtest).unwrap_err(), BadAdvert::Signature);
        }
    }

    #[test]
    fn only_a_few_blocks_of_following_the_tip_are_no_news() {
        let old = sample(&Keypair::generate_ed25519(), 1).advert;
        let at = |tip: u32, sectors: std::ops::Range<u16>| Advert {
            tip: Some(BlockId { height: tip, hash: BlockHash::hash(b"later") }),
            holdings: Holdings::default()
                .with_sectors(sectors.collect(), 0..=tip)
                .with_whole(tip - 1..=tip),
            ..old.clone()
        };
        assert!(old.follows(&old, 5) && at(14, 256..512).follows(&old, 5));
        assert!(!at(15, 256..512).follows(&old, 5) && !at(8, 256..512).follows(&old, 5));
        assert!(!at(10, 256..511).follows(&old, 5));
        assert!(!Advert { claim: None, ..old.clone() }.follows(&old, 5));
        assert!(!Advert { holdings: Holdings::default(), ..old.clone() }.follows(&old, 5));
    }

    /// A liar signs what it likes, so the signature keeps nothing from the parser.
    #[test]
    fn whatever_is_read_from_a_changed_advert_can_be_passed_on() {
        let original = sample(&Keypair::generate_ed25519(), 1).wire.advert;
        let mut read = 0;
        for seed in 0..5000 {
            let (mut rng, mut body) = (SmallRng::seed_from_u64(seed), original.to_vec());
            for _ in 0..rng.random_range(1..4) {
                body[rng.random_range(0..original.len())] = rng.random();
            }
            let parsed = wire::Advert::decode(&*body).ok().and_then(|it| Advert::from_wire(&it));
            let Some(advert) = parsed else { continue };
            assert!(advert.addresses.iter().all(address::is_dialable), "seed {seed}");
            assert!(
                advert
                    .claim
                    .is_none_or(|it| it.claimed.is_superset(&it.own) && it.max_sectors <= SECTORS),
                "seed {seed}"
            );
            assert_eq!(Advert::from_wire(&advert.to_wire(1)), Some(advert), "seed {seed}");
            read += 1;
        }
        assert!((500..4500).contains(&read), "{read} were read");
    }

    #[test]
    fn the_most_scattered_holdings_still_make_a_valid_advert() {
        let key = Keypair::generate_ed25519();
        let mut advert = sample(&key, 1).advert;
        let scattered: SectorSet = (0..SECTORS).step_by(2).collect();
        advert.holdings.sectors = vec![(scattered, 0..=9); RANGES_PER_ADVERT];
        let signed = Signed::new(advert, 1, &key, Network::Regtest);
        let read = Signed::check(&signed.wire, Network::Regtest).unwrap();
        assert_eq!(read.advert.holdings.sectors_at(0), scattered);
    }
}

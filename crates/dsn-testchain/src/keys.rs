//! The locks that generated outputs carry, and the signatures that open them.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::LazyLock;

use bitcoin::hashes::{Hash, sha256};
use bitcoin::key::{Keypair, TapTweak};
use bitcoin::opcodes::all::{OP_CHECKSIG, OP_ENDIF, OP_IF};
use bitcoin::script::{Builder, PushBytes};
use bitcoin::secp256k1::{All, Message, Secp256k1, SecretKey};
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::taproot::{LeafVersion, TapLeafHash, TaprootBuilder};
use bitcoin::{
    CompressedPublicKey, EcdsaSighashType, Script, ScriptBuf, TapSighashType, Transaction, TxOut,
    Witness, ecdsa,
};
use rand::{Rng, RngExt};

/// The most that a script may push at once.
const MAX_PUSH_BYTES: usize = 520;
const KEYS: usize = 60;

static SECP: LazyLock<Secp256k1<All>> = LazyLock::new(Secp256k1::new);

/// The keys do not depend on the seed, so any generator can take over any generated chain.
static RING: LazyLock<Vec<Lock>> = LazyLock::new(|| (0..KEYS).map(Lock::numbered).collect());

static BY_SCRIPT: LazyLock<HashMap<&Script, &Lock>> =
    LazyLock::new(|| RING.iter().map(|lock| (lock.script.as_script(), lock)).collect());

/// An output script, with what it takes to spend it.
#[derive(Clone, Debug)]
pub(crate) struct Lock {
    pub(crate) script: ScriptBuf,
    keypair: Keypair,
    kind: Kind,
}

#[derive(Clone, Debug)]
enum Kind {
    P2wpkh,
    P2pkh,
    TaprootKey,
    TaprootLeaf { leaf: ScriptBuf, control: Vec<u8> },
}

impl Lock {
    fn numbered(number: usize) -> Self {
        let digest = sha256::Hash::hash(format!("dsn-testchain key {number}").as_bytes());
        let secret = SecretKey::from_slice(digest.as_ref()).expect("these digests are valid keys");
        let keypair = Keypair::from_secret_key(&SECP, &secret);
        let public = CompressedPublicKey(keypair.public_key());
        let (kind, script, keypair) = match number % 10 {
            0..6 => (Kind::P2wpkh, ScriptBuf::new_p2wpkh(&public.wpubkey_hash()), keypair),
            6..9 => {
                let script = ScriptBuf::new_p2tr(&SECP, keypair.x_only_public_key().0, None);
                (Kind::TaprootKey, script, keypair.tap_tweak(&SECP, None).to_keypair())
            }
            _ => (Kind::P2pkh, ScriptBuf::new_p2pkh(&public.pubkey_hash()), keypair),
        };
        Self { script, keypair, kind }
    }

    /// One of the fixed locks.
    pub(crate) fn random(rng: &mut impl Rng) -> Cow<'static, Self> {
        Cow::Borrowed(&RING[rng.random_range(0..KEYS)])
    }

    /// The fixed lock with this script.
    pub(crate) fn find(script: &Script) -> Option<&'static Self> {
        BY_SCRIPT.get(script).copied()
    }

    /// A taproot output whose spend reveals `bytes` of data, as most large transactions do today.
    pub(crate) fn envelope(bytes: usize, rng: &mut impl Rng) -> Cow<'static, Self> {
        let keypair = RING[0].keypair;
        let key = keypair.x_only_public_key().0;
        let mut data = vec![0; bytes];
        rng.fill_bytes(&mut data);
        let mut leaf = Builder::new()
            .push_x_only_key(&key)
            .push_opcode(OP_CHECKSIG)
            .push_int(0)
            .push_opcode(OP_IF);
        for chunk in data.chunks(MAX_PUSH_BYTES) {
            leaf = leaf.push_slice(<&PushBytes>::try_from(chunk).expect("a chunk is small"));
        }
        let leaf = (leaf.push_opcode(OP_ENDIF).into_script(), LeafVersion::TapScript);
        let tree = TaprootBuilder::new().add_leaf(0, leaf.0.clone()).expect("the tree is empty");
        let tree = tree.finalize(&SECP, key).expect("one leaf is a whole tree");
        let control = tree.control_block(&leaf).expect("the leaf is in the tree").serialize();
        let script = ScriptBuf::new_p2tr_tweaked(tree.output_key());
        Cow::Owned(Self { script, keypair, kind: Kind::TaprootLeaf { leaf: leaf.0, control } })
    }

    /// The most bytes that an input which opens this lock takes, and how many of them are witness.
    pub(crate) fn input_bytes(&self) -> (usize, usize) {
        let witness = match &self.kind {
            Kind::P2pkh => return (149, 1),
            Kind::P2wpkh => 108,
            Kind::TaprootKey => 66,
            Kind::TaprootLeaf { leaf, control } => 72 + leaf.len() + control.len(),
        };
        (41 + witness, witness)
    }

    /// The script and the witness of input `index`. `spent` lists the outputs of all the inputs.
    pub(crate) fn open(
        &self,
        sighashes: &mut SighashCache<&Transaction>,
        index: usize,
        spent: &[TxOut],
    ) -> (ScriptBuf, Witness) {
        const IN_RANGE: &str = "there is a spent output for each input";
        let (all, default) = (EcdsaSighashType::All, TapSighashType::Default);
        let prevouts = Prevouts::All(spent);
        let public = self.keypair.public_key();
        let ecdsa = |hash: Message| {
            ecdsa::Signature::sighash_all(SECP.sign_ecdsa(&hash, &self.keypair.secret_key()))
        };
        let schnorr = |hash: Message| SECP.sign_schnorr_no_aux_rand(&hash, &self.keypair);

        let witness = match &self.kind {
            Kind::P2pkh => {
                let hash = sighashes.legacy_signature_hash(index, &self.script, all.to_u32());
                let script = Builder::new()
                    .push_slice(ecdsa(hash.expect(IN_RANGE).into()).serialize())
                    .push_slice(public.serialize());
                return (script.into_script(), Witness::new());
            }
            Kind::P2wpkh => {
                let value = spent[index].value;
                let hash = sighashes.p2wpkh_signature_hash(index, &self.script, value, all);
                Witness::p2wpkh(&ecdsa(hash.expect(IN_RANGE).into()), &public)
            }
            Kind::TaprootKey => {
                let hash = sighashes.taproot_key_spend_signature_hash(index, &prevouts, default);
                Witness::from_slice(&[schnorr(hash.expect(IN_RANGE).into()).serialize()])
            }
            Kind::TaprootLeaf { leaf, control } => {
                let id = TapLeafHash::from_script(leaf, LeafVersion::TapScript);
                let hash =
                    sighashes.taproot_script_spend_signature_hash(index, &prevouts, id, default);
                let signature = schnorr(hash.expect(IN_RANGE).into()).serialize();
                Witness::from_slice(&[&signature, leaf.as_bytes(), control])
            }
        };
        (ScriptBuf::new(), witness)
    }
}

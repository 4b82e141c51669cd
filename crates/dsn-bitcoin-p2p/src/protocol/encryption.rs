//! The start of a connection, which settles its transport: version 2 (BIP324), or else version 1.

use bip324::{
    FillBytes, GarbageResult, Handshake, Initialized, NUM_LENGTH_BYTES, ReceivedGarbage,
    ReceivedKey, Role, VersionResult,
};
use bitcoin::secp256k1::Secp256k1;
use bytes::{Buf, BytesMut};
use dsn_chain::Network;
use rand::{CryptoRng, RngExt};

use super::{
    Fault,
    frame::{Decoder, Encoder, PACKET_BYTES},
};

const KEY_BYTES: usize = 64;
const GARBAGE_BYTES: usize = 4095;
/// What follows the magic at the start of a version 1 connection.
const FIRST_COMMAND: &[u8; 12] = b"version\0\0\0\0\0";

/// The two directions of a connection. Whoever provides it keeps the time limit.
pub trait Pipe: Send {
    /// Appends at least one byte to `buffer`.
    fn read(&mut self, buffer: &mut BytesMut) -> impl Future<Output = Result<(), Fault>> + Send;

    /// Sends all of `bytes`.
    fn write(&mut self, bytes: &[u8]) -> impl Future<Output = Result<(), Fault>> + Send;
}

/// Offers version 2 if this node has `dialled`, and otherwise takes whichever the peer starts with.
/// What has been read beyond the handshake is left in `buffer`.
///
/// # Errors
///
/// If the peer hangs up, is on another network, or does not follow BIP324.
pub async fn negotiate(
    pipe: &mut impl Pipe,
    buffer: &mut BytesMut,
    network: Network,
    dialled: bool,
    mut rng: impl CryptoRng + Send,
) -> Result<(Decoder, Encoder), Fault> {
    if !dialled {
        fill(pipe, buffer, 4 + FIRST_COMMAND.len()).await?;
        if buffer.starts_with(&network.magic()) {
            return Ok((Decoder::new(network, dialled), Encoder::new(network)));
        } else if buffer[4..].starts_with(FIRST_COMMAND) {
            return Err(Fault::WrongMagic);
        }
    }
    let role = if dialled { Role::Initiator } else { Role::Responder };
    let garbage: Vec<u8> = (0..rng.random_range(0..=GARBAGE_BYTES)).map(|_| rng.random()).collect();
    // A listener on another network derives other keys, and would wait for the end of the garbage
    // until it times out. A decoy that is longer than any garbage makes it hang up at once.
    let decoy = vec![0; GARBAGE_BYTES + rng.random_range(0..=GARBAGE_BYTES)];
    let decoys = [&decoy[..]];
    let decoys = dialled.then_some(&decoys[..]);

    let curve = Secp256k1::signing_only();
    let handshake = Handshake::new_with_rng(network.magic(), role, &mut Secrets(rng), &curve)?;
    let mut bytes = vec![0; Handshake::<Initialized>::send_key_len(Some(&garbage))];
    let handshake = handshake.send_key(Some(&garbage), &mut bytes)?;
    pipe.write(&bytes).await?;

    let handshake = handshake.receive_key(next::<KEY_BYTES>(pipe, buffer).await?)?;
    let mut bytes = vec![0; Handshake::<ReceivedKey<'_>>::send_version_len(decoys)];
    let mut handshake = handshake.send_version(&mut bytes, decoys)?;
    pipe.write(&bytes).await?;

    loop {
        // A copy, because the peer's garbage is borrowed until its first packet has been read.
        let received = buffer.to_vec();
        match handshake.receive_garbage(&received)? {
            GarbageResult::NeedMoreData(waiting) => handshake = waiting,
            GarbageResult::FoundGarbage { handshake, consumed_bytes } => {
                buffer.advance(consumed_bytes);
                let (inbound, outbound) = finish(handshake, pipe, buffer).await?.into_split();
                let encoder = Encoder::encrypted(network, outbound);
                return Ok((Decoder::encrypted(inbound, dialled), encoder));
            }
        }
        pipe.read(buffer).await?;
    }
}

/// Reads the peer's decoys, and then the packet with its version, which proves that it has the keys.
async fn finish(
    mut handshake: Handshake<ReceivedGarbage<'_>>,
    pipe: &mut impl Pipe,
    buffer: &mut BytesMut,
) -> Result<bip324::CipherSession, Fault> {
    loop {
        let length = handshake.decrypt_packet_len(next::<NUM_LENGTH_BYTES>(pipe, buffer).await?)?;
        if length > PACKET_BYTES {
            return Err(Fault::Undecryptable);
        }
        fill(pipe, buffer, length).await?;
        match handshake.receive_version(&mut buffer.split_to(length))? {
            VersionResult::Complete { cipher } => return Ok(cipher),
            VersionResult::Decoy(waiting) => handshake = waiting,
        }
    }
}

async fn fill(pipe: &mut impl Pipe, buffer: &mut BytesMut, length: usize) -> Result<(), Fault> {
    while buffer.len() < length {
        pipe.read(buffer).await?;
    }
    Ok(())
}

async fn next<const N: usize>(
    pipe: &mut impl Pipe,
    buffer: &mut BytesMut,
) -> Result<[u8; N], Fault> {
    fill(pipe, buffer, N).await?;
    let mut bytes = [0; N];
    buffer.copy_to_slice(&mut bytes);
    Ok(bytes)
}

struct Secrets<R>(R);

impl<R: CryptoRng> FillBytes for Secrets<R> {
    fn fill_bytes(&mut self, secret: &mut [u8; 32]) {
        self.0.fill_bytes(secret);
    }
}

impl From<bip324::Error> for Fault {
    fn from(_: bip324::Error) -> Self {
        Self::Undecryptable
    }
}

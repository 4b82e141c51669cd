//! The encrypted transport (BIP324), and the addresses that Bitcoin peers tell of.

use std::{
    pin::pin,
    sync::Mutex,
    task::{Context, Poll, Waker},
};

use bitcoin::{consensus, p2p::address::AddrV2Message};
use bytes::BytesMut;
use dsn_bitcoin_p2p::{
    Fault,
    address::{Address, Onion},
    encryption::{Pipe, negotiate},
    frame::{Decoder, Encoder},
};
use dsn_codec::rand::{SeedableRng, rngs::ChaCha8Rng};

use crate::{
    bitcoin_message::{self, decode},
    sample::NETWORK,
};

/// The bytes on their way in one direction.
type Queue = Mutex<Vec<u8>>;

struct End<'a> {
    incoming: &'a Queue,
    outgoing: &'a Queue,
}

impl Pipe for End<'_> {
    async fn read(&mut self, buffer: &mut BytesMut) -> Result<(), Fault> {
        let take = |_: &mut Context<'_>| {
            let mut queue = self.incoming.lock().unwrap();
            let step = queue.len().min(997);
            buffer.extend(queue.drain(..step));
            if step > 0 { Poll::Ready(Ok(())) } else { Poll::Pending }
        };
        std::future::poll_fn(take).await
    }

    async fn write(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        self.outgoing.lock().unwrap().extend(bytes);
        Ok(())
    }
}

async fn shake(
    incoming: &Queue,
    outgoing: &Queue,
    dialled: bool,
) -> Result<(Decoder, Encoder), Fault> {
    let (mut end, rng) = (End { incoming, outgoing }, ChaCha8Rng::seed_from_u64(dialled.into()));
    negotiate(&mut end, &mut BytesMut::new(), NETWORK, dialled, rng).await
}

fn poll<T>(future: std::pin::Pin<&mut impl Future<Output = T>>) -> Option<T> {
    match future.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}

/// The dialler's encoder and the listener's decoder, after a true handshake.
fn pair() -> (Encoder, Decoder) {
    let (there, back) = (Queue::default(), Queue::default());
    let (mut dialler, mut listener) =
        (pin!(shake(&back, &there, true)), pin!(shake(&there, &back, false)));
    assert!(poll(dialler.as_mut()).is_none() && poll(listener.as_mut()).is_none());
    (poll(dialler).unwrap().unwrap().1, poll(listener).unwrap().unwrap().0)
}

/// The input is tried as a stranger's side of the handshake, as a command of 12 bytes and its payload
/// from a peer that has the keys, and as the bytes that follow that packet.
pub(crate) fn run(input: &[u8]) {
    for dialled in [true, false] {
        let (incoming, outgoing) = (Queue::new(input.to_vec()), Queue::default());
        if let Some(Ok((_, encoder))) = poll(pin!(shake(&incoming, &outgoing, dialled))) {
            assert!(!dialled && !encoder.is_encrypted(), "a handshake passed without the keys");
        }
    }
    let Some((command, payload)) = input.split_at_checked(12) else { return };
    let Some(command) = str::from_utf8(command).ok().filter(|it| it.is_ascii()) else { return };
    let command = command.trim_end_matches('\0');
    let plain = Encoder::new(NETWORK).frame(command, payload);
    let (expected, _) = decode(Decoder::new(NETWORK, false), BytesMut::new(), &plain, usize::MAX);
    let (mut encoder, decoder) = pair();
    let stream = [&encoder.frame(command, payload), input].concat();
    assert_eq!(decode(decoder, BytesMut::new(), &stream, 5).0, expected, "the transports differ");
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    [bitcoin_message::seeds(), vec![vec![7; 5000]]].concat()
}

/// The input is tried as a line of the address book's file, and as one item of `addrv2`.
pub(crate) fn address(input: &[u8]) {
    let written = str::from_utf8(input).ok().and_then(|text| text.parse::<Address>().ok());
    let told = consensus::deserialize::<AddrV2Message>(input).ok();
    for address in written.into_iter().chain(told.as_ref().and_then(Address::from_gossip)) {
        assert_eq!(address.to_string().parse(), Ok(address));
    }
}

pub(crate) fn address_seeds() -> Vec<Vec<u8>> {
    let onion = Address::Onion(Onion([7; 32]), 8333).to_string();
    let told = [&[0, 0, 0, 0, 9, 4, 32][..], &[7; 32], &[0x20, 0x8d]].concat();
    vec![onion.into(), "127.0.0.1:8333".into(), "[::ffff:10.0.0.1]:1".into(), told]
}

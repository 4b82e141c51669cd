//! One blocking connection that speaks Bitcoin's protocol, without the product's own codec.

use std::{
    io::{self, Read, Write},
    net::TcpStream,
    time::Duration,
};

use bitcoin::{
    consensus,
    p2p::{
        Address, Magic, ServiceFlags,
        message::{NetworkMessage, RawNetworkMessage},
        message_network::VersionMessage,
    },
};
use sha2::{Digest, Sha256};

pub(crate) struct Wire(pub TcpStream);

impl Wire {
    pub(crate) fn dial(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(stream)
    }

    /// Dials and shakes hands. Returns the other end's services too.
    pub(crate) fn open(address: &str, version: u32) -> (Self, ServiceFlags) {
        let mut wire = Self::dial(address);
        wire.send_version(version, ServiceFlags::NONE).unwrap();
        let NetworkMessage::Version(theirs) = wire.read().unwrap() else { panic!("no version") };
        if version >= 70016 {
            assert_eq!(wire.read().unwrap(), NetworkMessage::WtxidRelay);
        }
        assert_eq!(wire.read().unwrap(), NetworkMessage::Verack);
        wire.send(NetworkMessage::Verack).unwrap();
        (wire, theirs.services)
    }

    /// As the real ones do, only a modern peer asks for transactions.
    pub(crate) fn send_version(&mut self, version: u32, services: ServiceFlags) -> io::Result<()> {
        let address = Address::new(&self.0.peer_addr()?, services);
        let base =
            VersionMessage::new(services, 0, address.clone(), address, 7, "/<b>\x1b/".into(), 0);
        self.send(NetworkMessage::Version(VersionMessage {
            version,
            relay: version >= 70016,
            ..base
        }))
    }

    pub(crate) fn send(&mut self, message: NetworkMessage) -> io::Result<()> {
        self.0.write_all(&consensus::serialize(&RawNetworkMessage::new(Magic::REGTEST, message)))
    }

    /// Sends any bytes under a command, with the right checksum.
    pub(crate) fn send_raw(&mut self, command: &str, payload: &[u8]) -> io::Result<()> {
        let (command, length) = (format!("{command:\0<12}"), (payload.len() as u32).to_le_bytes());
        let (magic, sum) = (Magic::REGTEST.to_bytes(), Sha256::digest(Sha256::digest(payload)));
        self.0.write_all(&[&magic[..], command.as_bytes(), &length, &sum[..4], payload].concat())
    }

    pub(crate) fn read(&mut self) -> io::Result<NetworkMessage> {
        let frame = self.read_frame()?;
        Ok(consensus::deserialize::<RawNetworkMessage>(&frame).unwrap().into_payload())
    }

    /// The next message, which must be a block with the right checksum.
    pub(crate) fn read_block(&mut self) -> io::Result<Vec<u8>> {
        let frame = self.read_frame()?;
        assert_eq!(&frame[4..10], b"block\0");
        assert_eq!(frame[20..24], Sha256::digest(Sha256::digest(&frame[24..]))[..4]);
        Ok(frame[24..].to_vec())
    }

    fn read_frame(&mut self) -> io::Result<Vec<u8>> {
        let mut frame = vec![0; 24];
        self.0.read_exact(&mut frame)?;
        // Bitcoin Core with `-v2transport=0` hangs up here on a peer that opens with a key.
        if frame[..4] != Magic::REGTEST.to_bytes() {
            return Err(io::ErrorKind::InvalidData.into());
        }
        frame.resize(24 + u32::from_le_bytes(frame[16..20].try_into().unwrap()) as usize, 0);
        self.0.read_exact(&mut frame[24..])?;
        Ok(frame)
    }

    /// Asserts that the other end hangs up without another byte.
    #[track_caller]
    pub(crate) fn assert_closed(mut self) {
        let read = self.0.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(read, Ok(0) | Err(io::ErrorKind::ConnectionReset)), "{read:?}");
    }
}

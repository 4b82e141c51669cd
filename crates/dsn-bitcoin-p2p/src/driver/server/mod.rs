//! Accepts Bitcoin peers, and keeps track of what the node can tell them of itself.

mod connection;
mod intake;
mod supply;

use std::{collections::HashMap, net::IpAddr, sync::Arc, time::Duration};

use bitcoin::p2p::ServiceFlags;
use dsn_chain::BlockId;
use parking_lot::Mutex;
use tokio::{net::TcpListener, sync::watch};

use self::intake::Intake;
pub use self::intake::Validator;
use crate::{
    driver::context::Context,
    protocol::{
        address::{Place, Subnet},
        limits::{CONNECTIONS_IN, CONNECTIONS_PER_NETWORK},
        server::services,
    },
};

/// A header comes before its block. The node gets this long to fetch that before it is announced.
const BODY_WAIT: Duration = Duration::from_secs(10);
const REVIEW_EVERY: Duration = Duration::from_secs(1);

/// What all connections share.
#[derive(Clone)]
struct Hall {
    context: Context,
    /// `None` unless the node follows a bitcoind.
    intake: Option<Arc<Intake>>,
    services: watch::Receiver<ServiceFlags>,
    /// The newest block that is ready to be announced.
    tip: watch::Receiver<Option<BlockId>>,
}

pub(crate) fn start(
    context: &Context,
    listeners: Vec<TcpListener>,
    validator: Option<Arc<dyn Validator>>,
) {
    let (claim, services) = watch::channel(ServiceFlags::WITNESS);
    let (announce, tip) = watch::channel(context.node.headers(|chain| chain.tip()));
    context.spawn(review_services(context.clone(), claim));
    context.spawn(follow_tip(context.clone(), announce));
    let intake = validator.map(|validator| Intake::start(context, validator));
    let hall = Hall { context: context.clone(), intake, services, tip };
    let seats = Arc::new(Seats::default());
    for listener in listeners {
        context.spawn(accept(hall.clone(), seats.clone(), listener));
    }
}

async fn review_services(context: Context, claim: watch::Sender<ServiceFlags>) {
    loop {
        let tip = context.node.headers(|chain| chain.tip()).map_or(0, |tip| tip.height);
        let services = services(context.node.obtainable_from(), tip);
        claim.send_replace(services);
        context.roster.update(|status| status.serves_history = services.has(ServiceFlags::NETWORK));
        tokio::time::sleep(REVIEW_EVERY).await;
    }
}

async fn follow_tip(context: Context, announce: watch::Sender<Option<BlockId>>) {
    let mut tips = context.node.tips();
    loop {
        drop(tokio::time::timeout(BODY_WAIT, context.node.synced()).await);
        announce.send_replace(*tips.borrow_and_update());
        if tips.changed().await.is_err() {
            return;
        }
    }
}

async fn accept(hall: Hall, seats: Arc<Seats>, listener: TcpListener) {
    loop {
        let Ok((stream, address)) = listener.accept().await else {
            // Most likely the process is out of file descriptors.
            tokio::time::sleep(REVIEW_EVERY).await;
            continue;
        };
        let Some(seat) = seats.take(address.ip()) else { continue };
        let serving = connection::serve(hall.clone(), stream, address);
        hall.context.spawn(async move {
            serving.await;
            drop(seat);
        });
    }
}

/// The open connections by network. `None` is loopback, which is counted apart so that strangers
/// cannot shut out the operator's own programs.
#[derive(Default)]
struct Seats(Mutex<HashMap<Option<Subnet>, usize>>);

struct Seat(Arc<Seats>, Option<Subnet>);

impl Seats {
    fn take(self: &Arc<Self>, ip: IpAddr) -> Option<Seat> {
        let subnet = (!ip.to_canonical().is_loopback()).then(|| Place::Ip(ip).subnet());
        let mut taken = self.0.lock();
        let alike = taken.iter().filter(|(it, _)| it.is_some() == subnet.is_some());
        let is_free = alike.map(|(_, count)| count).sum::<usize>() < CONNECTIONS_IN
            && (subnet.is_none() || taken.get(&subnet) < Some(&CONNECTIONS_PER_NETWORK));
        is_free.then(|| {
            *taken.entry(subnet).or_default() += 1;
            Seat(self.clone(), subnet)
        })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut taken = self.0.0.lock();
        taken.entry(self.1).and_modify(|count| *count -= 1);
        taken.retain(|_, count| *count > 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_network_cannot_take_every_seat_and_strangers_cannot_take_loopbacks() {
        let seats = Arc::new(Seats::default());
        let take = |first: u8, second: u8| -> Vec<_> {
            (0..100).filter_map(|host| seats.take([first, second, host, 1].into())).collect()
        };
        let mut taken: Vec<_> = (0..5).map(|network| take(10, network)).collect();
        assert_eq!(taken.iter().map(Vec::len).collect::<Vec<_>>(), [8, 8, 8, 8, 0]);
        assert_eq!(take(127, 0).len(), 32);
        taken[0].pop();
        assert_eq!(take(10, 4).len(), 1);
    }
}

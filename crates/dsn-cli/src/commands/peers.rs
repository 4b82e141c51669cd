//! `dsn peers`.

use dsn_node::{PeerStatus, Role};

use crate::{
    flags::DataDir,
    output::{self, say, sector_runs, size},
};

#[derive(clap::Args)]
pub(crate) struct Flags {
    #[command(flatten)]
    data_dir: DataDir,
    /// Print them as a JSON array
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(flags: Flags) -> anyhow::Result<()> {
    let peers = flags.data_dir.client().await?.peers().await?;
    if flags.json {
        return output::json(&peers);
    }
    if peers.is_empty() {
        return Ok(say!(
            "No peers yet. A node joins a swarm with --swarm or --bootstrap, and Bitcoin's network with --bitcoin-seeds."
        )?);
    }
    let head =
        ["PEER", "ROLE", "STATE", "SECTORS", "HEIGHT", "LATENCY", "RECEIVED", "SENT", "NAME"];
    output::table(head, 4, peers.iter().map(row))?;
    for (peer, reason) in peers.iter().filter_map(|it| Some((&it.peer_id, it.ban_reason.as_ref()?)))
    {
        say!("{peer} is banned: {reason}")?;
    }
    Ok(())
}

fn row(peer: &PeerStatus) -> [String; 9] {
    let state = match peer {
        PeerStatus { ban_reason: Some(_), .. } => "banned",
        PeerStatus { doubted: true, .. } => "failed audit",
        PeerStatus { connected: true, unreachable: true, .. } => "unreachable",
        PeerStatus { live: true, .. } if !peer.handing_over.is_empty() => "handing over",
        PeerStatus { live: true, sparing: true, .. } => "near its cap",
        PeerStatus { inbound: Some(true), .. } => "inbound",
        PeerStatus { inbound: Some(false), .. } => "outbound",
        PeerStatus { relayed: true, .. } => "relayed",
        PeerStatus { connected: true, .. } => "connected",
        PeerStatus { live: true, .. } => "live",
        _ => "gone",
    };
    [
        peer.peer_id.clone(),
        peer.role.as_str().into(),
        state.into(),
        match peer {
            PeerStatus { role: Role::Bitcoin, .. } => "-".into(),
            _ if !peer.pieces.is_empty() => format!("pieces {}", sector_runs(&peer.pieces)),
            _ => sector_runs(&peer.sectors),
        },
        peer.height.map_or("-".into(), |height| height.to_string()),
        peer.latency_ms.map_or("-".into(), |latency| format!("{latency:.1} ms")),
        size(peer.received_bytes),
        size(peer.sent_bytes),
        peer.name.clone().unwrap_or_default(),
    ]
}

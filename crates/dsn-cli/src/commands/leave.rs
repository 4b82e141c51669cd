//! `dsn leave`.

use std::time::Duration;

use anyhow::bail;
use dsn_node::{HandOverStatus, Status};
use indicatif::HumanDuration;
use tokio::time::Instant;

use crate::{
    flags::DataDir,
    output::{say, size},
};

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// Within one stage, a new line is printed no more often than this.
const LINE_EVERY: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(crate) struct Flags {
    #[command(flatten)]
    data_dir: DataDir,
    /// Stay after all. The others give back what they took over
    #[arg(long)]
    cancel: bool,
}

pub(crate) async fn run(flags: Flags) -> anyhow::Result<()> {
    let client = flags.data_dir.client().await?;
    client.set_leaving(!flags.cancel).await?;
    if flags.cancel {
        return Ok(say!("This node stays, and counts as a holder again.")?);
    }
    say!("The others are asked to take over. That goes on until `dsn leave --cancel`.")?;
    let (mut stage, mut line, mut printed) = (String::new(), String::new(), Instant::now());
    loop {
        let status = client.status().await?;
        let Some(it) = status.hand_over.as_ref().filter(|it| it.leaving) else {
            bail!("leaving was cancelled, so keep this node running");
        };
        let now = describe(it, &status);
        match it.stage.as_str() {
            "done" => return Ok(say!("Done: {now}.")?),
            "no-room" => bail!(
                "{now}. Add a node or give one more --disk or --max-share, and run `dsn leave` \
                 again, or stay with `dsn leave --cancel`"
            ),
            _ if it.stage != stage || (now != line && printed.elapsed() > LINE_EVERY) => {
                say!("... {now}")?;
                (stage, line, printed) = (it.stage.clone(), now, Instant::now());
            }
            _ => {}
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

/// How far a hand-over has got, as a sentence without its full stop.
pub(super) fn describe(it: &HandOverStatus, status: &Status) -> String {
    match it.stage.as_str() {
        "asking" => "waiting for others to take it on".into(),
        "copying" => {
            let who = if it.takers.is_empty() { "others".into() } else { it.takers.join(", ") };
            let bytes = it.bytes_left.map(|it| format!(", with about {} to go", size(it)));
            let time = it
                .seconds_left
                .map(|it| format!(", in about {}", HumanDuration(Duration::from_secs(it))));
            format!(
                "being copied by {who}{}{}",
                bytes.unwrap_or_default(),
                time.unwrap_or_default()
            )
        }
        "checking" => "auditing the new copies".into(),
        "done" if it.leaving => "this node can be switched off with no loss of tolerance".into(),
        "done" => "the others hold what this node gives up".into(),
        "no-room" => {
            let lack =
                it.lacking_bytes.map_or("room".into(), |it| format!("about {} of room", size(it)));
            let loss = match it.tolerates_without {
                None => "a part of every old block would be lost".into(),
                Some(less) => format!(
                    "the failures that the swarm tolerates would drop from {} to {less}",
                    status.coverage.tolerates
                ),
            };
            format!("the others lack {lack}; without what this node hands over, {loss}")
        }
        _ => "waiting to see the swarm".into(),
    }
}

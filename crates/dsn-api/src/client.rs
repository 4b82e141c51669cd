//! Talking to the node that runs on a data directory.

use std::{
    fs, io,
    path::{Path, PathBuf},
    time::Duration,
};

use bitcoin::Txid;
use bytes::{Bytes, BytesMut};
use dsn_bitcoind::{Rescan, RescanCost, Rescanned};
use dsn_chain::MAX_BLOCK_BYTES;
use dsn_node::{Imported, PeerStatus, Status, Verified};
use dsn_recovery::Strategy;
use futures::{StreamExt, stream};
use serde::{Serialize, de::DeserializeOwned};

use crate::ClientError;
use crate::{
    BlockReport, BlockStream, Selection, TransactionReport, VerdictReport,
    auth::COOKIE_FILE,
    frame::{Frame, Refusal},
    native::{ImportRequest, LeaveRequest, RecoverRequest},
    notice::{API_FILE, DIRECTORY_HEADER, directory_id},
    transactions::{FindRequest, Raw},
};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);
const LINE_BYTES: usize = 4 << 20;

fn broken(error: impl std::error::Error + 'static) -> ClientError {
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |it| it.source());
    ClientError::Broken(causes.last().map_or_else(String::new, ToString::to_string))
}

/// A connection to a running node.
#[derive(Debug)]
pub struct Client {
    http: reqwest::Client,
    url: String,
    cookie_file: PathBuf,
}

impl Client {
    /// Finds the node that runs on `data_dir`.
    ///
    /// # Errors
    ///
    /// [`ClientError::NotRunning`] if there is none.
    pub async fn connect(data_dir: &Path) -> Result<Self, ClientError> {
        let (file, absent) = (data_dir.join(API_FILE), || ClientError::NotRunning(data_dir.into()));
        let text = fs::read_to_string(&file).map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound => absent(),
            _ => ClientError::Unreadable { file, cause },
        })?;
        let (url, peer_id) = text.trim_end().split_once('\n').ok_or_else(absent)?;
        let http = reqwest::Client::builder().no_proxy().build().map_err(broken)?;
        let client = Self { http, url: url.into(), cookie_file: data_dir.join(COOKIE_FILE) };

        // After a crash the file stays, and the port may be someone else's by now. In a copy of the
        // directory, the file leads to the node that runs on the original.
        let probe = client.http.get(format!("{url}/api/v1/status")).timeout(ANSWER_TIMEOUT);
        let ask = async {
            let response = probe.send().await?;
            let served = response.headers().get(DIRECTORY_HEADER).cloned();
            Ok::<_, reqwest::Error>((served, response.json::<Status>().await?))
        };
        match ask.await {
            Ok((Some(served), _)) if directory_id(data_dir).is_ok_and(|id| served != id) => {
                Err(absent())
            }
            Ok((_, status)) if status.peer_id == peer_id => Ok(client),
            Err(error) if error.is_timeout() => Err(broken(error)),
            _ => Err(absent()),
        }
    }

    /// A snapshot of the node.
    ///
    /// # Errors
    ///
    /// If the node does not answer.
    pub async fn status(&self) -> Result<Status, ClientError> {
        self.get("status").await
    }

    /// Every peer that the node knows of.
    ///
    /// # Errors
    ///
    /// If the node does not answer.
    pub async fn peers(&self) -> Result<Vec<PeerStatus>, ClientError> {
        self.get("peers").await
    }

    /// Has the node import files of its own machine. `progress` gets the work done and in all.
    ///
    /// # Errors
    ///
    /// If the import fails, or the node does not answer.
    pub async fn import(
        &self,
        paths: &[PathBuf],
        progress: impl FnMut(u64, u64),
    ) -> Result<Imported, ClientError> {
        // The node has another working directory.
        let paths =
            paths.iter().map(|path| std::path::absolute(path).unwrap_or_else(|_| path.clone()));
        let response = self.post("import", &ImportRequest { paths: paths.collect() }).await?;
        Frames::new(response).result(progress).await
    }

    /// Has the node check everything that it stores. `progress` gets the bytes read and in all.
    ///
    /// # Errors
    ///
    /// If the directory cannot be read, or the node does not answer.
    pub async fn verify(&self, progress: impl FnMut(u64, u64)) -> Result<Verified, ClientError> {
        Frames::new(self.post("verify", &()).await?).result(progress).await
    }

    /// Has the node hand over all that it holds, or call that off. [`Status::hand_over`] says how
    /// far it has got.
    ///
    /// # Errors
    ///
    /// If the node's share cannot be handed over, or the node does not answer.
    pub async fn set_leaving(&self, leaves: bool) -> Result<(), ClientError> {
        self.post("leave", &LeaveRequest { cancel: !leaves }).await.map(drop)
    }

    /// Has the node rescan a wallet of its bitcoind. `progress` gets the heights done and in all.
    /// Dropping the future stops the rescan, and the next one goes on from there.
    ///
    /// # Errors
    ///
    /// If the rescan fails, or the node does not answer.
    #[doc(hidden)]
    pub async fn rescan(
        &self,
        request: &Rescan,
        progress: impl FnMut(u64, u64),
    ) -> Result<Rescanned, ClientError> {
        Frames::new(self.post("rescan", request).await?).result(progress).await
    }

    /// What that rescan would have to fetch.
    ///
    /// # Errors
    ///
    /// If it could not start, or the node does not answer.
    #[doc(hidden)]
    pub async fn rescan_cost(&self, request: &Rescan) -> Result<RescanCost, ClientError> {
        self.post("rescan/cost", request).await?.json().await.map_err(broken)
    }

    /// Has the node recover blocks.
    ///
    /// # Errors
    ///
    /// If the node's headers do not contain the selection, or it does not answer.
    pub async fn recover(
        &self,
        blocks: Selection,
        strategy: Strategy,
    ) -> Result<BlockStream, ClientError> {
        let request =
            RecoverRequest { blocks: blocks.to_string(), strategy: Some(strategy.to_string()) };
        let frames = Frames::new(self.post("recover", &request).await?);
        let count = if let Selection::Range(from, to) = blocks { (from..=to).count() } else { 1 };
        let blocks = stream::try_unfold(frames, |mut frames| async {
            let report: BlockReport = frames.result(|_, _| ()).await?;
            let block = frames.bytes(report.bytes as usize).await?;
            Ok(Some(((report, block), frames)))
        });
        let described = blocks.map(|result| result.map_err(|error: ClientError| error.to_string()));
        Ok(BlockStream(described.take(count).boxed()))
    }

    /// Has the node judge a raw transaction.
    ///
    /// # Errors
    ///
    /// If the node does not answer.
    pub async fn check(&self, raw: &[u8]) -> Result<VerdictReport, ClientError> {
        self.post("check", &Raw { hex: hex::encode(raw) }).await?.json().await.map_err(broken)
    }

    /// Has the node judge a raw transaction, and gossip it if it is valid.
    ///
    /// # Errors
    ///
    /// If the node does not answer.
    pub async fn send(&self, raw: &[u8]) -> Result<VerdictReport, ClientError> {
        self.post("send", &Raw { hex: hex::encode(raw) }).await?.json().await.map_err(broken)
    }

    /// Has the node get one confirmed transaction. `block` is a height or a hash.
    ///
    /// # Errors
    ///
    /// If it cannot be found or proven, or the node does not answer.
    pub async fn transaction(
        &self,
        txid: Txid,
        block: Option<Selection>,
    ) -> Result<TransactionReport, ClientError> {
        let request = FindRequest { txid: txid.to_string(), block: block.map(|it| it.to_string()) };
        self.post("transaction", &request).await?.json().await.map_err(broken)
    }

    async fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T, ClientError> {
        let request = self.http.get(format!("{}/api/v1/{route}", self.url)).timeout(ANSWER_TIMEOUT);
        accepted(request).await?.json().await.map_err(broken)
    }

    async fn post(
        &self,
        route: &str,
        body: &impl Serialize,
    ) -> Result<reqwest::Response, ClientError> {
        let cookie = fs::read_to_string(&self.cookie_file)
            .map_err(|cause| ClientError::Unreadable { file: self.cookie_file.clone(), cause })?;
        let (user, password) = cookie.trim_end().split_once(':').unwrap_or_default();
        let request = self.http.post(format!("{}/api/v1/{route}", self.url));
        accepted(request.basic_auth(user, Some(password)).json(body)).await
    }
}

async fn accepted(request: reqwest::RequestBuilder) -> Result<reqwest::Response, ClientError> {
    let response = request.send().await.map_err(broken)?;
    let status = response.status();
    if status.is_success() {
        return Ok(response);
    }
    let refusal = response.json::<Refusal>().await;
    Err(refusal.map_or(ClientError::Broken(status.to_string()), |it| ClientError::Failed(it.error)))
}

/// Reads a streamed response.
struct Frames {
    response: reqwest::Response,
    buffer: BytesMut,
}

impl Frames {
    fn new(response: reqwest::Response) -> Self {
        Self { response, buffer: BytesMut::new() }
    }

    /// Reads up to the next result.
    async fn result<T: DeserializeOwned>(
        &mut self,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<T, ClientError> {
        loop {
            let Some(end) = self.buffer.iter().position(|byte| *byte == b'\n') else {
                self.fill(LINE_BYTES).await?;
                continue;
            };
            match serde_json::from_slice(&self.buffer.split_to(end + 1)).map_err(broken)? {
                Frame::Progress { done, total } => progress(done, total),
                Frame::Result(result) => return Ok(result),
                Frame::Error(error) => return Err(ClientError::Failed(error)),
            }
        }
    }

    async fn bytes(&mut self, len: usize) -> Result<Bytes, ClientError> {
        while self.buffer.len() < len {
            self.fill(MAX_BLOCK_BYTES).await?;
        }
        Ok(self.buffer.split_to(len).freeze())
    }

    async fn fill(&mut self, limit: usize) -> Result<(), ClientError> {
        if self.buffer.len() > limit {
            return Err(ClientError::Broken("its answer is too long".into()));
        }
        let chunk = self.response.chunk().await.map_err(broken)?;
        self.buffer
            .extend_from_slice(&chunk.ok_or(ClientError::Broken("its answer ended early".into()))?);
        Ok(())
    }
}

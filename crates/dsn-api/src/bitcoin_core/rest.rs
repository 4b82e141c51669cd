//! Core's REST routes for blocks, headers and the chain. As in Core, they need no login.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use bytes::Bytes;
use dsn_chain::Block;
use serde::Serialize;
use serde_json::json;

use super::envelope::{json_response, line};
use super::error::{Code, RpcError};
use super::json::encode;
use super::render::{Detail, SpentJson};
use super::service::Service;
use crate::replay::{Miss, Replay};
use crate::room;

const MAX_HEADERS: u32 = 2000;
/// Room for one header, as a value and as JSON.
const HEADER_BYTES: usize = 2 << 10;
/// A result takes about this many times its length as JSON, with the values that it is made from.
const JSON_PER_SPENT_BYTE: usize = 32;
/// Far more than any block has spent. Only a made-up one could fill the memory.
const MAX_SPENT_BYTES_AS_JSON: usize = 3 << 20;
const DEFAULT_HEADERS: &str = "5";

#[derive(Clone, Copy)]
enum Format {
    Binary,
    Hex,
    Json,
}

/// Core's plain-text errors.
pub(super) struct Refusal(StatusCode, String);

impl Refusal {
    pub(super) fn is_not_found(&self) -> bool {
        self.0 == StatusCode::NOT_FOUND
    }
}

type Answer = Result<Response, Refusal>;

/// The answer for what follows `/rest/`, if that is a route of this node's.
pub(super) async fn answer(service: &Service, path: &str, query: Option<&str>) -> Option<Answer> {
    let (path, format) = match path.rsplit_once('.') {
        Some((path, "bin")) => (path, Some(Format::Binary)),
        Some((path, "hex")) => (path, Some(Format::Hex)),
        Some((path, "json")) => (path, Some(Format::Json)),
        _ => (path, None),
    };
    let param = |name: &str| {
        let mut pairs = query.iter().flat_map(|query| query.split('&'));
        pairs.find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
    };
    Some(match path.splitn(4, '/').collect::<Vec<_>>()[..] {
        ["chaininfo"] => chain_info(service, format),
        ["block", "notxdetails", hash] => block(service, hash, Detail::Txids, format).await,
        ["block", hash] => block(service, hash, Detail::Transactions, format).await,
        ["blockpart", hash] => part(service, hash, param("offset"), param("size"), format).await,
        ["spenttxouts", hash] => spent(service, service.replay.as_deref()?, hash, format).await,
        ["headers", count, hash] => headers(service, hash, count, format).await,
        ["headers", hash] => {
            headers(service, hash, param("count").unwrap_or(DEFAULT_HEADERS), format).await
        }
        ["blockhashbyheight", height] => block_hash(service, height, format),
        _ => return None,
    })
}

fn chain_info(service: &Service, format: Option<Format>) -> Answer {
    match format {
        Some(Format::Json) => json(&service.chain_info()?),
        _ => Err(not_found("output format not found (available: json)")),
    }
}

async fn block(service: &Service, text: &str, detail: Detail, format: Option<Format>) -> Answer {
    let hash = parse_hash(text)?;
    let refusal = |error| no_block(text, error);
    Ok(match known(format)? {
        Format::Json => {
            let json: Box<str> = service.block_json(hash, detail).await.map_err(refusal)?.into();
            json_response(StatusCode::OK, json.into())
        }
        Format::Hex => hex_line(service.block_hex(hash).await.map_err(refusal)?),
        Format::Binary => binary(match replayed_block(service, hash).await {
            Some(block) => block?.bytes().clone(),
            None => service.block(hash).await.map_err(refusal)?.bytes().clone(),
        }),
    })
}

/// An indexer asks for each block just before what it spent.
async fn replayed_block(service: &Service, hash: BlockHash) -> Option<Result<Block, Refusal>> {
    let (replay, id) = (service.replay.as_ref()?, service.locate(hash).ok()?.id);
    // Waiting takes no room.
    room::keep(0).await;
    let block = replay.block(id).await?;
    room::reserve(block.as_ref().map_or(0, |it| it.bytes().len())).await;
    Some(block.map_err(|why| not_yet(hash, &why)))
}

async fn spent(service: &Service, replay: &Replay, text: &str, format: Option<Format>) -> Answer {
    let located = service.locate(parse_hash(text)?);
    let (id, format) = (located.map_err(|error| no_block(text, error))?.id, known(format)?);
    room::keep(0).await;
    let spent = replay.spent(id).await.map_err(|miss| match miss {
        Miss::Later(why) => not_yet(id.hash, &why),
        Miss::Never(why) => not_found(format!("{text} undo not available ({why})")),
    })?;
    let network = service.network();
    Ok(match format {
        Format::Binary => {
            room::reserve(spent.len()).await;
            binary(spent)
        }
        Format::Hex => {
            room::reserve(2 * spent.len()).await;
            hex_line(service.compute(move || Ok(hex::encode(spent))).await?)
        }
        Format::Json if spent.len() > MAX_SPENT_BYTES_AS_JSON => {
            return Err(bad_request(format!("{text} spends too much for JSON; ask for .bin")));
        }
        Format::Json => {
            room::reserve(JSON_PER_SPENT_BYTE * spent.len()).await;
            let render =
                move || encode(&SpentJson::of_block(&spent, network).map_err(RpcError::internal)?);
            json_response(StatusCode::OK, service.compute(render).await?.to_string())
        }
    })
}

fn not_yet(hash: BlockHash, why: &str) -> Refusal {
    Refusal(StatusCode::SERVICE_UNAVAILABLE, format!("{hash} is not ready yet: {why}"))
}

async fn part(
    service: &Service,
    text: &str,
    offset: Option<&str>,
    size: Option<&str>,
    format: Option<Format>,
) -> Answer {
    let number = |name, text: Option<&str>| {
        let invalid = || bad_request(format!("Block part {name} missing or invalid"));
        text.and_then(|text| text.parse::<usize>().ok()).ok_or_else(invalid)
    };
    let (offset, size) = (number("offset", offset)?, number("size", size)?);
    let block = service.block(parse_hash(text)?).await.map_err(|error| no_block(text, error))?;
    let end = offset.saturating_add(size);
    if size == 0 || end > block.bytes().len() {
        return Err(bad_request(format!("Bad block part offset/size {offset}/{size} for {text}")));
    }
    let part = block.bytes().slice(offset..end);
    match known(format)? {
        // A slice would keep the whole block in memory, and count only for its own length.
        Format::Binary => Ok(binary(Bytes::copy_from_slice(&part))),
        Format::Hex => Ok(hex_line(service.compute(move || Ok(hex::encode(part))).await?)),
        Format::Json => {
            Err(bad_request("JSON output is not supported for this request type".into()))
        }
    }
}

fn no_block(hash: &str, error: RpcError) -> Refusal {
    match error.code {
        Code::NotFound => not_found(format!("{hash} not found")),
        Code::Misc => not_found(error.message.replacen("Block", hash, 1)),
        _ => error.into(),
    }
}

async fn headers(service: &Service, hash: &str, count: &str, format: Option<Format>) -> Answer {
    let Some(count) = count.parse().ok().filter(|count| (1..=MAX_HEADERS).contains(count)) else {
        return Err(bad_request(format!(
            "Header count is invalid or out of acceptable range (1-{MAX_HEADERS}): {count}"
        )));
    };
    room::reserve(count as usize * HEADER_BYTES).await;
    let (hash, tip) = (parse_hash(hash)?, service.tip()?.height);
    let headers: Vec<_> = service.node.headers(|chain| {
        let first = chain.locate(&hash).filter(|first| first.best).map(|first| first.id.height);
        let heights = first.into_iter().flat_map(|first| (first..=tip).take(count as usize));
        heights.map_while(|height| chain.header_at(height)).collect()
    });
    let bytes = || headers.iter().flat_map(bitcoin::consensus::serialize).collect::<Vec<u8>>();
    match known(format)? {
        Format::Binary => Ok(binary(bytes().into())),
        Format::Hex => Ok(hex_line(hex::encode(bytes()))),
        Format::Json => {
            let mut list = Vec::new();
            for header in &headers {
                list.push(service.header_json(header.block_hash()).await?);
            }
            json(&list)
        }
    }
}

fn block_hash(service: &Service, height: &str, format: Option<Format>) -> Answer {
    let height: u32 =
        height.parse().map_err(|_| bad_request(format!("Invalid height: {height}")))?;
    let hash = service.hash_at(height.into()).map_err(|error| not_found(error.message))?;
    match known(format)? {
        Format::Binary => Ok(binary(hash.to_byte_array().to_vec().into())),
        Format::Hex => Ok(hex_line(hash.to_string())),
        Format::Json => json(&json!({ "blockhash": hash.to_string() })),
    }
}

fn parse_hash(text: &str) -> Result<BlockHash, Refusal> {
    text.parse().map_err(|_| bad_request(format!("Invalid hash: {text}")))
}

fn known(format: Option<Format>) -> Result<Format, Refusal> {
    format.ok_or_else(|| not_found("output format not found (available: .bin, .hex, .json)"))
}

fn binary(bytes: Bytes) -> Response {
    ([(header::CONTENT_TYPE, "application/octet-stream")], bytes).into_response()
}

fn hex_line(hex: String) -> Response {
    ([(header::CONTENT_TYPE, "text/plain")], line(hex)).into_response()
}

fn json(value: &impl Serialize) -> Answer {
    Ok(json_response(StatusCode::OK, encode(value)?.to_string()))
}

fn bad_request(why: String) -> Refusal {
    Refusal(StatusCode::BAD_REQUEST, why)
}

fn not_found(why: impl Into<String>) -> Refusal {
    Refusal(StatusCode::NOT_FOUND, why.into())
}

impl From<RpcError> for Refusal {
    fn from(error: RpcError) -> Self {
        match error.code {
            Code::WarmingUp => Self(StatusCode::SERVICE_UNAVAILABLE, error.message),
            _ => Self(StatusCode::INTERNAL_SERVER_ERROR, error.message),
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, [(header::CONTENT_TYPE, "text/plain")], self.1 + "\r\n").into_response()
    }
}

//! Core's REST routes for blocks, headers and the chain. As in Core, they need no login.

use std::sync::Arc;

use axum::extract::{Path, RawQuery, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use bytes::Bytes;
use serde::Serialize;
use serde_json::json;

use super::envelope::json_response;
use super::error::{Code, RpcError};
use super::json::encode;
use super::render::Detail;
use super::service::Service;

const MAX_HEADERS: u32 = 2000;
const DEFAULT_HEADERS: &str = "5";

#[derive(Clone, Copy)]
enum Format {
    Binary,
    Hex,
    Json,
}

/// Core's plain-text errors.
pub(super) struct Refusal(StatusCode, String);

type Answer = Result<Response, Refusal>;

pub(super) async fn get(
    State(service): State<Arc<Service>>,
    Path(path): Path<String>,
    RawQuery(query): RawQuery,
) -> Answer {
    let (path, format) = match path.rsplit_once('.') {
        Some((path, "bin")) => (path, Some(Format::Binary)),
        Some((path, "hex")) => (path, Some(Format::Hex)),
        Some((path, "json")) => (path, Some(Format::Json)),
        _ => (path.as_str(), None),
    };
    let count =
        query.iter().flat_map(|query| query.split('&')).find_map(|q| q.strip_prefix("count="));
    match path.splitn(4, '/').collect::<Vec<_>>()[..] {
        ["chaininfo"] => match format {
            Some(Format::Json) => json(&service.chain_info()?),
            _ => Err(not_found("output format not found (available: json)")),
        },
        ["block", "notxdetails", hash] => block(&service, hash, Detail::Txids, format).await,
        ["block", hash] => block(&service, hash, Detail::Transactions, format).await,
        ["headers", count, hash] => headers(&service, hash, count, format).await,
        ["headers", hash] => {
            headers(&service, hash, count.unwrap_or(DEFAULT_HEADERS), format).await
        }
        ["blockhashbyheight", height] => block_hash(&service, height, format),
        _ => Ok(StatusCode::NOT_FOUND.into_response()),
    }
}

async fn block(service: &Service, text: &str, detail: Detail, format: Option<Format>) -> Answer {
    let hash = parse_hash(text)?;
    let format = known(format)?;
    let refusal = |error: RpcError| match error.code {
        Code::NotFound => not_found(format!("{text} not found")),
        Code::Misc => not_found(error.message.replacen("Block", text, 1)),
        _ => error.into(),
    };
    Ok(match format {
        Format::Json => {
            let json: Box<str> = service.block_json(hash, detail).await.map_err(refusal)?.into();
            json_response(StatusCode::OK, json.into())
        }
        Format::Hex => hex_line(service.block_hex(hash).await.map_err(refusal)?),
        Format::Binary => binary(service.block(hash).await.map_err(refusal)?.bytes().clone()),
    })
}

async fn headers(service: &Service, hash: &str, count: &str, format: Option<Format>) -> Answer {
    let Some(count) = count.parse().ok().filter(|count| (1..=MAX_HEADERS).contains(count)) else {
        return Err(bad_request(format!(
            "Header count is invalid or out of acceptable range (1-{MAX_HEADERS}): {count}"
        )));
    };
    let hash = parse_hash(hash)?;
    let headers: Vec<_> = service.node.headers(|chain| {
        let first = chain.locate(&hash).filter(|first| first.best).map(|first| first.id.height);
        let heights = first.into_iter().flat_map(|first| first..first.saturating_add(count));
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
    ([(header::CONTENT_TYPE, "text/plain")], hex + "\n").into_response()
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

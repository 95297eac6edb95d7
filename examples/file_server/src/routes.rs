//! The three routes.

use std::hint::black_box;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::header::{
    ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, RANGE, RETRY_AFTER,
    X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use bellows_cache::Governor;
use metrics_exporter_prometheus::PrometheusHandle;

use crate::origin::Origin;
use crate::range;

const MOST_WORK_MIB: u64 = 1024;

pub struct Server {
    pub origin: Origin,
    pub governor: Governor,
    pub metrics: PrometheusHandle,
}

pub fn router(server: Arc<Server>) -> Router {
    Router::new()
        .route("/files/{*path}", get(file))
        .route("/work/{mib}", get(work))
        .route("/metrics", get(metrics))
        .with_state(server)
}

async fn file(
    State(server): State<Arc<Server>>,
    Path(path): Path<String>,
    method: Method,
    request: HeaderMap,
) -> Response {
    serve_file(&server.origin, path, method == Method::HEAD, &request).await.unwrap_or_else(
        |error| {
            let status = match error.kind() {
                ErrorKind::NotFound => StatusCode::NOT_FOUND,
                ErrorKind::PermissionDenied => StatusCode::FORBIDDEN,
                _ => {
                    eprintln!("cannot read a file: {error}");
                    StatusCode::BAD_GATEWAY
                }
            };
            status.into_response()
        },
    )
}

async fn serve_file(
    origin: &Origin,
    path: String,
    is_head: bool,
    request: &HeaderMap,
) -> io::Result<Response> {
    let content_type =
        mime_guess::from_path(&path).first_raw().unwrap_or("application/octet-stream");
    let opened = origin.open(path).await?;
    let (size, validators) = (opened.size(), opened.validators());
    if let Some(status) = validators.refusal(request) {
        return Ok((status, validators.headers()).into_response());
    }
    let wanted = request.get(RANGE).filter(|_| !is_head && validators.allows_range(request));
    let wanted = wanted.and_then(|header| range::parse(header.to_str().ok()?, size));
    let (status, content_range) = match &wanted {
        None => (StatusCode::OK, None),
        Some(range) if range.is_empty() => {
            let content_range = [(CONTENT_RANGE, format!("bytes */{size}"))];
            return Ok((StatusCode::RANGE_NOT_SATISFIABLE, content_range).into_response());
        }
        Some(range) => {
            let text = format!("bytes {}-{}/{size}", range.start, range.end - 1);
            (StatusCode::PARTIAL_CONTENT, Some([(CONTENT_RANGE, text)]))
        }
    };
    let range = wanted.unwrap_or(0..size);
    let length = [(CONTENT_LENGTH, range.end - range.start)];
    let kind = [
        (ACCEPT_RANGES, "bytes"),
        (CONTENT_TYPE, content_type),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    let body = if is_head { Body::empty() } else { Body::from_stream(opened.body(range).await?) };
    Ok((status, validators.headers(), content_range, length, kind, body).into_response())
}

async fn work(State(server): State<Arc<Server>>, Path(mib): Path<u64>) -> Response {
    if mib > MOST_WORK_MIB {
        return (StatusCode::BAD_REQUEST, format!("at most {MOST_WORK_MIB} MiB\n")).into_response();
    }
    let room = match server.governor.reserve_async(mib << 20).await {
        Ok(room) => room,
        Err(refusal) => {
            return (StatusCode::SERVICE_UNAVAILABLE, [(RETRY_AFTER, 1)], format!("{refusal}\n"))
                .into_response();
        }
    };
    // The reservation goes with the work, which runs on even if the client hangs up.
    let sum = tokio::task::spawn_blocking(move || {
        let _room = room;
        let numbers = black_box((0..mib << 17).collect::<Vec<u64>>());
        numbers.iter().sum::<u64>()
    });
    sum.await
        .map(|sum| format!("{sum}\n"))
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
        .into_response()
}

async fn metrics(State(server): State<Arc<Server>>) -> impl IntoResponse {
    bellows_cache::publish_metrics();
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], server.metrics.render())
}

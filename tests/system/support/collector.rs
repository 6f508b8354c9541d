use std::io::Write;
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::trace::v1::Span;
use prost::Message;

use super::http::Request;

/// Receives OTLP over HTTP on loopback.
pub struct Collector {
    pub url: String,
    resources: Arc<Mutex<String>>,
    spans: Arc<Mutex<Vec<Span>>>,
}

impl Collector {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let collector = Self { url, resources: Arc::default(), spans: Arc::default() };
        let (spans, resources) = (collector.spans.clone(), collector.resources.clone());
        std::thread::spawn(move || {
            for mut client in listener.incoming().flatten() {
                let Some(request) = Request::read(&client) else { continue };
                assert_eq!((&*request.method, &*request.target), ("POST", "/v1/traces"));
                let all = ExportTraceServiceRequest::decode(&*request.body).unwrap().resource_spans;
                resources
                    .lock()
                    .unwrap()
                    .extend(all.iter().map(|own| format!("{:?}", own.resource)));
                let scopes = all.into_iter().flat_map(|own| own.scope_spans);
                spans.lock().unwrap().extend(scopes.flat_map(|scope| scope.spans));
                let reply = b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\nconnection: close\r\n\r\n";
                client.write_all(reply).unwrap();
            }
        });
        collector
    }

    /// In their debug form.
    pub fn resources(&self) -> String {
        self.resources.lock().unwrap().clone()
    }

    pub fn spans(&self) -> Vec<Span> {
        self.spans.lock().unwrap().clone()
    }
}

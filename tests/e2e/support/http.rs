//! Just enough of an HTTP client, and a reader of the Prometheus text format.

use std::io::{Read, Write};
use std::net::TcpStream;

use base64::Engine;
use serde_json::Value;

#[derive(Clone)]
pub(crate) struct Http {
    pub address: String,
    headers: Vec<(String, String)>,
}

#[derive(Debug)]
pub(crate) struct Response {
    pub status: u16,
    head: String,
    pub body: String,
}

impl Http {
    pub(crate) fn new(url: &str) -> Self {
        let address = url.trim_start_matches("http://").split('/').next().unwrap().to_owned();
        Self { headers: vec![("Host".to_owned(), address.clone())], address }
    }

    /// Adds or replaces a header.
    pub(crate) fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.retain(|(known, _)| !known.eq_ignore_ascii_case(name));
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    pub(crate) fn login(self, user: &str, password: &str) -> Self {
        let credentials = base64::engine::general_purpose::STANDARD.encode(format!("{user}:{password}"));
        self.header("Authorization", &format!("Basic {credentials}"))
    }

    /// Logs in as the page does, and keeps the cookie.
    pub(crate) fn session(self, user: &str) -> Self {
        let response = self.post("/api/v1/session", &serde_json::json!({ "user": user, "password": "secret" }));
        self.with_cookie_of(&response)
    }

    pub(crate) fn with_cookie_of(self, response: &Response) -> Self {
        self.header("Cookie", response.header("Set-Cookie").unwrap().split(';').next().unwrap())
    }

    pub(crate) fn get(&self, path: &str) -> Response {
        self.request("GET", path, "")
    }

    pub(crate) fn post(&self, path: &str, body: &Value) -> Response {
        self.clone().header("Content-Type", "application/json").request("POST", path, &body.to_string())
    }

    pub(crate) fn request(&self, method: &str, path: &str, body: &str) -> Response {
        self.send(method, path, body).response()
    }

    /// Speaks HTTP/1.0, so that the body simply ends with the connection.
    pub(crate) fn send(&self, method: &str, path: &str, body: &str) -> Pending {
        let mut pending = self.send_headers(method, path, body.len());
        pending.send_body(body);
        pending
    }

    pub(crate) fn send_headers(&self, method: &str, path: &str, body_length: usize) -> Pending {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(super::WAIT_LIMIT)).unwrap();
        stream.set_nodelay(true).unwrap();
        let headers: String = self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let request = format!("{method} {path} HTTP/1.0\r\n{headers}Content-Length: {body_length}\r\n\r\n");
        // A server that refuses early may reset the connection after its reply.
        let _ = stream.write_all(request.as_bytes());
        Pending(stream)
    }
}

/// A request that has been sent, and whose reply has not been read.
pub(crate) struct Pending(TcpStream);

impl Pending {
    pub(crate) fn send_body(&mut self, body: &str) {
        let _ = self.0.write_all(body.as_bytes());
    }

    pub(crate) fn is_answered(&self) -> bool {
        self.0.set_nonblocking(true).unwrap();
        let answered = self.0.peek(&mut [0]).is_ok();
        self.0.set_nonblocking(false).unwrap();
        answered
    }

    /// Waits until one of these requests is answered, and takes it out.
    #[track_caller]
    pub(crate) fn first_answered(requests: &mut Vec<Self>) -> Self {
        let place = super::wait_for("a reply", || requests.iter().position(Self::is_answered));
        requests.remove(place)
    }

    /// Waits for the reply of the control gate.
    #[track_caller]
    pub(crate) fn outcome(self) -> String {
        let reply = self.response().json();
        reply["outcome"].as_str().unwrap_or_else(|| panic!("no outcome: {reply}")).to_owned()
    }

    pub(crate) fn response(mut self) -> Response {
        let mut reply = Vec::new();
        let _ = self.0.read_to_end(&mut reply);
        let reply = String::from_utf8_lossy(&reply);
        let (head, body) = reply.split_once("\r\n\r\n").unwrap_or_else(|| panic!("no HTTP reply: {reply:?}"));
        Response { status: head[9..12].parse().unwrap(), head: head.to_owned(), body: body.to_owned() }
    }
}

impl Response {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(':'));
        headers.find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }
}

/// The text of one scrape.
pub(crate) struct Metrics(pub String);

impl Metrics {
    /// The values of the series with this name that have all of these labels.
    pub(crate) fn all(&self, name: &str, labels: &[(&str, &str)]) -> Vec<f64> {
        let series =
            self.0.lines().filter_map(|line| line.strip_prefix(name)).filter(|rest| rest.starts_with(['{', ' ']));
        let has = |rest: &str, (label, value): &(&str, &str)| {
            ["{", ","].iter().any(|before| rest.contains(&format!("{before}{label}={value:?}")))
        };
        let fitting = series.filter(|rest| labels.iter().all(|label| has(rest, label)));
        fitting.map(|rest| rest.rsplit(' ').next().unwrap().parse().unwrap()).collect()
    }

    pub(crate) fn get(&self, name: &str, labels: &[(&str, &str)]) -> Option<f64> {
        self.all(name, labels).first().copied()
    }

    /// A machine's one series with this name.
    pub(crate) fn of(&self, machine: &str, name: &str) -> Option<f64> {
        self.get(name, &[("machine", machine)])
    }
}

//! A small web server on loopback, for the tests of remote inputs.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

#[derive(Clone)]
pub struct Request {
    /// With its query.
    pub path: String,
    /// By their names in lower case.
    pub headers: HashMap<String, String>,
    /// How many came before it.
    pub number: usize,
}

pub struct Response {
    pub status: u16,
    pub headers: Vec<(&'static str, String)>,
    pub body: Vec<u8>,
    /// Whether the connection closes in the middle of the body.
    pub cut: bool,
}

impl Response {
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self { status, headers: Vec::new(), body: body.into(), cut: false }
    }

    /// All of `file`, or the range that `request` asks for.
    pub fn file(request: &Request, file: &[u8]) -> Self {
        let Some(range) = request.headers.get("range") else { return Self::new(200, file) };
        let (first, last) = range.trim_start_matches("bytes=").split_once('-').unwrap();
        let [first, last] = [first, last].map(|number| number.parse::<usize>().unwrap());
        let Some(part) = file.get(first..=last) else { return Self::new(416, "") };
        Self::new(206, part).with("Content-Range", format!("bytes {first}-{last}/{}", file.len()))
    }

    pub fn with(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }
}

pub struct Server {
    pub url: String,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Server {
    /// Answers one request at a time, until the tests end.
    pub fn start(answer: impl Fn(&Request) -> Response + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            requests: Arc::default(),
        };
        let requests = server.requests.clone();
        let serve = move |mut stream: TcpStream| {
            let mut lines = BufReader::new(&stream)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty());
            let path = lines.next()?.split(' ').nth(1)?.into();
            let headers = lines.filter_map(|line| {
                line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.into()))
            });
            let request = Request {
                path,
                headers: headers.collect(),
                number: requests.lock().unwrap().len(),
            };
            requests.lock().unwrap().push(request.clone());
            let Response { status, headers, body, cut } = answer(&request);
            let headers: String =
                headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
            let head = format!(
                "HTTP/1.1 {status} \r\nContent-Length: {}\r\nConnection: close\r\n{headers}\r\n",
                body.len()
            );
            stream
                .write_all(
                    &[head.as_bytes(), &body[..if cut { body.len() / 2 } else { body.len() }]]
                        .concat(),
                )
                .ok()
        };
        std::thread::spawn(move || {
            listener.incoming().flatten().for_each(|stream| _ = serve(stream))
        });
        server
    }

    pub fn requests(&self) -> Vec<Request> {
        self.requests.lock().unwrap().clone()
    }
}

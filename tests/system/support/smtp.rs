//! An SMTP server on loopback, which keeps what it is sent.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use mail_parser::MessageParser;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::{Servers, eventually};

#[derive(Clone, Debug)]
pub struct Mail {
    /// From RCPT TO, whatever the headers say.
    pub recipients: String,
    pub header_names: Vec<String>,
    pub to_name: String,
    pub subject: String,
    pub body: String,
}

#[derive(Default)]
struct State {
    mails: Vec<Mail>,
    /// Each is given once, to the next RCPT TO of that address.
    refusals: Vec<(String, u16)>,
    /// A command, like `AUTH`, and the code that it always gets.
    barred: Option<(&'static str, u16)>,
}

pub struct Smtp {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

impl Smtp {
    pub fn start() -> Self {
        Self::serve(|stream, state| converse(stream, GREETING, state).map(drop))
    }

    /// With `starttls` it takes nothing but that command in the clear. Without, TLS comes first.
    pub fn start_with_tls(servers: &Servers, starttls: bool) -> Self {
        let file = |kind| format!("{}/server.{kind}", servers.scratch);
        let (chain, key) =
            (CertificateDer::from_pem_file(file("pem")), PrivateKeyDer::from_pem_file(file("key")));
        let config = ServerConfig::builder_with_provider(
            rustls::crypto::aws_lc_rs::default_provider().into(),
        )
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![chain.unwrap()], key.unwrap());
        let config = Arc::new(config.unwrap());
        Self::serve(move |stream, state| {
            let in_the_clear = State { barred: Some(("MAIL", 530)), ..State::default() };
            if starttls && !converse(stream, GREETING, &in_the_clear.into())? {
                return Ok(());
            }
            let secured = StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), stream);
            converse(secured, if starttls { "" } else { GREETING }, state).map(drop)
        })
    }

    fn serve(
        talk: impl Fn(&std::net::TcpStream, &Mutex<State>) -> io::Result<()> + Clone + Send + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (port, state) = (listener.local_addr().unwrap().port(), Arc::<Mutex<State>>::default());
        let shared = state.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (state, talk) = (shared.clone(), talk.clone());
                std::thread::spawn(move || talk(&stream, &state));
            }
        });
        Self { port, state }
    }

    pub fn bar(&self, command: Option<(&'static str, u16)>) {
        self.state.lock().unwrap().barred = command;
    }

    pub fn refuse_once(&self, address: &str, code: u16) {
        self.state.lock().unwrap().refusals.push((address.to_owned(), code));
    }

    /// Waits for so many mails, and takes all that have come, by recipient.
    pub async fn take(&self, count: usize) -> Vec<Mail> {
        let mut mails = eventually("mail", async || {
            let mails = &mut self.state.lock().unwrap().mails;
            (mails.len() >= count).then(|| std::mem::take(mails))
        })
        .await;
        mails.sort_by_key(|mail| mail.recipients.clone());
        mails
    }
}

const GREETING: &str = "220 loopback\r\n";

/// Gives whether the client wants to go on in TLS.
fn converse(stream: impl Read + Write, greeting: &str, state: &Mutex<State>) -> io::Result<bool> {
    let (mut stream, mut recipients) = (BufReader::new(stream), Vec::new());
    stream.get_mut().write_all(greeting.as_bytes())?;
    while let Some(line) = (&mut stream).lines().next().transpose()? {
        let mut reply = "250 fine".to_owned();
        let barred = state.lock().unwrap().barred.filter(|(command, _)| line.starts_with(command));
        if let Some((_, code)) = barred {
            reply = format!("{code} no");
        } else if line.starts_with("EHLO") {
            reply = "250-loopback\r\n250-STARTTLS\r\n250 AUTH PLAIN".to_owned();
        } else if line.starts_with("AUTH") {
            reply = "235 welcome".to_owned();
        } else if line == "STARTTLS" {
            return stream.get_mut().write_all(b"220 go on\r\n").map(|()| true);
        } else if let Some(address) = line.strip_prefix("RCPT TO:") {
            let address = address.trim_matches(['<', '>']);
            let refusals = &mut state.lock().unwrap().refusals;
            match refusals.iter().position(|(refused, _)| refused == address) {
                Some(index) => {
                    reply = format!("{} <{address}> is refused", refusals.remove(index).1)
                }
                None => recipients.push(address.to_owned()),
            }
        } else if line == "DATA" {
            stream.get_mut().write_all(b"354 go on\r\n")?;
            let text = (&mut stream).lines().map_while(Result::ok).take_while(|line| line != ".");
            let text: String = text
                .map(|line| format!("{}\r\n", line.strip_prefix('.').unwrap_or(&line)))
                .collect();
            state
                .lock()
                .unwrap()
                .mails
                .push(parse(&text, std::mem::take(&mut recipients).join(" ")));
        } else if line == "QUIT" {
            return stream.get_mut().write_all(b"221 bye\r\n").map(|()| false);
        }
        stream.get_mut().write_all(format!("{reply}\r\n").as_bytes())?;
    }
    Ok(false)
}

fn parse(text: &str, recipients: String) -> Mail {
    let message = MessageParser::default().parse(text).unwrap();
    Mail {
        recipients,
        header_names: message.headers().iter().map(|header| header.name().to_owned()).collect(),
        to_name: message.to().unwrap().first().unwrap().name().unwrap_or_default().to_owned(),
        subject: message.subject().unwrap().to_owned(),
        body: message.body_text(0).unwrap().into_owned(),
    }
}

//! An SMTP server on loopback, which keeps what it is sent.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use mail_parser::MessageParser;

use super::eventually;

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
}

pub struct Smtp {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

impl Smtp {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (port, state) = (listener.local_addr().unwrap().port(), Arc::<Mutex<State>>::default());
        let shared = state.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let state = shared.clone();
                std::thread::spawn(move || converse(&stream, &state));
            }
        });
        Self { port, state }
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

fn converse(mut stream: &TcpStream, state: &Mutex<State>) -> std::io::Result<()> {
    let (mut lines, mut recipients) = (BufReader::new(stream).lines(), Vec::new());
    stream.write_all(b"220 loopback\r\n")?;
    while let Some(line) = lines.next().transpose()? {
        let mut reply = "250 fine".to_owned();
        if let Some(address) = line.strip_prefix("RCPT TO:") {
            let address = address.trim_matches(['<', '>']);
            let refusals = &mut state.lock().unwrap().refusals;
            match refusals.iter().position(|(refused, _)| refused == address) {
                Some(index) => {
                    reply = format!("{} <{address}> is refused", refusals.remove(index).1)
                }
                None => recipients.push(address.to_owned()),
            }
        } else if line == "DATA" {
            stream.write_all(b"354 go on\r\n")?;
            let text = lines.by_ref().map_while(Result::ok).take_while(|line| line != ".");
            let text: String = text
                .map(|line| format!("{}\r\n", line.strip_prefix('.').unwrap_or(&line)))
                .collect();
            state
                .lock()
                .unwrap()
                .mails
                .push(parse(&text, std::mem::take(&mut recipients).join(" ")));
        } else if line == "QUIT" {
            return stream.write_all(b"221 bye\r\n");
        }
        stream.write_all(format!("{reply}\r\n").as_bytes())?;
    }
    Ok(())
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

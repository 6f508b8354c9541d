use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use super::World;

/// Stands between Lapse and a shared server, so that one test can have an outage.
pub struct Proxy {
    pub port: u16,
    shared: Arc<(Mutex<State>, Condvar)>,
}

#[derive(Default)]
struct State {
    server_port: u16,
    sockets: Vec<Arc<TcpStream>>,
    /// Since the last cut.
    connections: usize,
    is_cut: bool,
    is_stalled: bool,
    /// Connections from an earlier era pass nothing on, and never close.
    era: u32,
    /// How many more edges of writing transactions' commits pass before it stalls.
    edges_left: Option<u32>,
}

impl World {
    /// For the programs that start from now on.
    pub fn proxy_to_database(&mut self) -> Proxy {
        let proxy = Proxy::to(self.servers.pooler_port);
        let url = self.servers.database_url("lapse", proxy.port, &self.name);
        self.set("DATABASE_URL", url + "?sslmode=disable");
        proxy
    }

    pub fn proxy_to_broker(&mut self) -> Proxy {
        let proxy = Proxy::to(self.servers.amqp_port);
        self.set("AMQP_URL", self.servers.amqp_url("amqp", proxy.port));
        proxy
    }
}

impl Proxy {
    /// For new connections.
    pub fn lead_to(&self, server_port: u16) {
        self.shared.0.lock().unwrap().server_port = server_port;
    }

    pub fn to(server_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { port: listener.local_addr().unwrap().port(), shared: Arc::default() };
        proxy.lead_to(server_port);
        let shared = proxy.shared.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten().map(Arc::new) {
                let mut state = shared.0.lock().unwrap();
                let connect =
                    || TcpStream::connect(("127.0.0.1", state.server_port)).ok().map(Arc::new);
                let Some(server) = (!state.is_cut).then(connect).flatten() else { continue };
                let has_written = Arc::new(AtomicU8::new(0));
                for (from, to, is_reply) in [(&client, &server, false), (&server, &client, true)] {
                    let pipe = Pipe {
                        shared: shared.clone(),
                        has_written: has_written.clone(),
                        is_reply,
                        era: state.era,
                    };
                    let (from, to) = (from.clone(), to.clone());
                    thread::spawn(move || {
                        let _ = pipe.carry(&from, &to);
                        let _ = to.shutdown(Shutdown::Both);
                    });
                }
                state.sockets.retain(|socket| Arc::strong_count(socket) > 1);
                state.sockets.extend([client, server]);
                state.connections += 1;
            }
        });
        proxy
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.shared.0.lock().unwrap());
        self.shared.1.notify_all();
    }

    /// Breaks every connection, and each new one. What a stall has held back is lost.
    pub fn cut(&self) {
        self.change(|state| {
            state.sockets.drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
            *state = State {
                is_cut: true,
                era: state.era,
                server_port: state.server_port,
                ..State::default()
            };
        });
    }

    /// Passes nothing on, and closes nothing.
    pub fn stall(&self) {
        self.change(|state| state.is_stalled = true);
    }

    /// As when a NAT forgets them: the connections so far go silent for good, and new ones work.
    pub fn silence(&self) {
        self.change(|state| state.era += 1);
    }

    /// For PostgreSQL without TLS. There is an edge just after each commit that wrote. There is one
    /// just before it too if it deleted, as from the outbox after a publish.
    pub fn stall_at_edge(&self, edge: u32) {
        self.change(|state| state.edges_left = Some(edge));
    }

    pub fn connections(&self) -> usize {
        self.shared.0.lock().unwrap().connections
    }

    pub fn is_stalled(&self) -> bool {
        self.shared.0.lock().unwrap().is_stalled
    }

    pub fn mend(&self) {
        self.change(|state| {
            (state.is_cut, state.is_stalled, state.edges_left) = (false, false, None)
        });
    }
}

struct Pipe {
    shared: Arc<(Mutex<State>, Condvar)>,
    /// 1 once the transaction has written, and 2 once it has deleted.
    has_written: Arc<AtomicU8>,
    is_reply: bool,
    era: u32,
}

impl Pipe {
    fn carry(&self, mut from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
        to.set_nodelay(true)?;
        let mut buffer = vec![0; 65536];
        while let size @ 1.. = from.read(&mut buffer)? {
            let mut state = self.shared.0.lock().unwrap();
            if let Some(left) = state.edges_left.filter(|_| self.is_edge(&buffer[..size])) {
                state.edges_left = left.checked_sub(1);
                state.is_stalled |= left == 0;
            }
            drop(
                self.shared.1.wait_while(state, |state| state.is_stalled || state.era != self.era),
            );
            to.write_all(&buffer[..size])?;
        }
        Ok(())
    }

    fn is_edge(&self, bytes: &[u8]) -> bool {
        let text = String::from_utf8_lossy(bytes);
        let changes_rows = |tag| text.split(tag).skip(1).any(|count| !count.starts_with('0'));
        for (tag, level) in [("INSERT 0 ", 1), ("UPDATE ", 1), ("DELETE ", 2)] {
            if self.is_reply && changes_rows(tag) {
                self.has_written.fetch_max(level, Ordering::Relaxed);
            }
        }
        text.contains("COMMIT\0")
            && match self.is_reply {
                true => self.has_written.swap(0, Ordering::Relaxed) > 0,
                false => self.has_written.load(Ordering::Relaxed) == 2,
            }
    }
}

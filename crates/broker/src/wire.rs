//! The socket under lapin. lapin drops the whole connection over one frame that it can't parse, so a
//! single odd message would stop its queue for good. This repairs such frames on their way in. It also
//! stops reading while the consumer has its hands full, since lapin would buffer all that comes.

mod repair;

use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use amq_protocol::frame::parsing::frame_len;
use async_rs::traits::Reactor;
use async_rs::util::RuntimeParts;
use async_rs::{Runtime, Tokio};
use futures_util::{AsyncRead, AsyncWrite, Stream, TryFutureExt};
use lapin::tcp::{AMQPUriTcpExt, OwnedTLSConfig};
use lapin::uri::AMQPUri;
use lapin::{AsyncTcpStream, Connection, ConnectionProperties};

use crate::in_hand::InHand;

/// Far above any real frame. A peer that announces more is not a broker, so its bytes are passed
/// on for lapin to refuse.
const MAX_FRAME_BYTES: usize = 16 << 20;
const BYTES_PER_READ: usize = 32 << 10;

pub(crate) async fn connect(
    uri: AMQPUri,
    properties: ConnectionProperties,
    tls: OwnedTLSConfig,
    in_hand: Arc<InHand>,
) -> lapin::Result<Connection> {
    let plain = lapin::runtime::default_runtime()?;
    let tokio = Tokio::current();
    let runtime = Runtime::new(RuntimeParts::new(tokio.clone(), RepairingReactor(tokio)));
    // Frames can be repaired only after TLS has decrypted them, so lapin is given the whole stack
    // as if it were a plain socket.
    let open = async move |uri: AMQPUri, _| {
        let socket = uri.connect_with_config_async(tls.as_ref(), &plain).await?;
        Ok(AsyncTcpStream::Plain(RepairedSocket {
            in_hand: in_hand.clone(),
            ..RepairedSocket::new(socket)
        }))
    };
    Connection::connector(uri, runtime, open, properties).await
}

type Socket = AsyncTcpStream<<Tokio as Reactor>::TcpStream>;

struct RepairedSocket {
    socket: Socket,
    /// The start of a frame that has not all come yet.
    partial: Vec<u8>,
    /// Whole frames, for lapin.
    whole: io::Cursor<Vec<u8>>,
    in_hand: Arc<InHand>,
}

impl RepairedSocket {
    fn new(socket: Socket) -> Self {
        Self { socket, partial: Vec::new(), whole: io::Cursor::default(), in_hand: Arc::default() }
    }

    fn take_whole_frames(&mut self) {
        let mut rest = self.partial.as_slice();
        let mut whole = Vec::new();
        while let Ok(size) = frame_len(rest).map(|size| size as usize) {
            if size > MAX_FRAME_BYTES {
                whole.extend(std::mem::take(&mut rest));
            }
            let Some(frame) = rest.split_off(..size) else { break };
            whole.extend_from_slice(repair::frame(frame).as_deref().unwrap_or(frame));
        }
        self.partial.drain(..self.partial.len() - rest.len());
        self.whole = io::Cursor::new(whole);
    }
}

impl AsyncRead for RepairedSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        while self.whole.position() == self.whole.get_ref().len() as u64 {
            ready!(self.in_hand.poll_room(context));
            let mut bytes = [0; BYTES_PER_READ];
            match ready!(Pin::new(&mut self.socket).poll_read(context, &mut bytes))? {
                0 => return Poll::Ready(Ok(0)),
                size => self.partial.extend_from_slice(&bytes[..size]),
            }
            self.take_whole_frames();
        }
        Poll::Ready(self.whole.read(buffer))
    }
}

impl AsyncWrite for RepairedSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_close(context)
    }
}

/// Tokio's reactor with another socket type. lapin takes the type of its socket from its reactor.
#[derive(Clone, Debug)]
struct RepairingReactor(Tokio);

impl Reactor for RepairingReactor {
    type TcpStream = RepairedSocket;
    type Sleep = <Tokio as Reactor>::Sleep;

    fn register<H: Read + Write + AsFd + AsRawFd + Send + 'static>(
        &self,
        socket: H,
    ) -> io::Result<impl AsyncRead + AsyncWrite + Send + Unpin + 'static> {
        self.0.register(socket)
    }

    fn sleep(&self, duration: Duration) -> Self::Sleep {
        self.0.sleep(duration)
    }

    fn interval(&self, duration: Duration) -> impl Stream<Item = Instant> + Send + 'static {
        self.0.interval(duration)
    }

    fn tcp_connect_addr(
        &self,
        address: SocketAddr,
    ) -> impl Future<Output = io::Result<RepairedSocket>> + Send + 'static {
        let socket = self.0.tcp_connect_addr(address).map_ok(AsyncTcpStream::Plain);
        socket.map_ok(RepairedSocket::new)
    }
}

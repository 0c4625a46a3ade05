//! A UDP socket that is read and written in batches, and the thread that reads it.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Token, Waker};
use quinn_udp::{BATCH_SIZE, RecvMeta, Transmit, UdpSocketState};
use socket2::{Domain, Type};

use super::protocol::Path;

/// What we ask for each of the kernel's buffers, so that a key frame fits. It may grant less.
const BUFFER_BYTES: usize = 4 << 20;

const DATAGRAM_BYTES: usize = 1 << 16;

/// A busy socket is read this often, and so in batches. Waking up is most of a packet's cost.
const READ_INTERVAL: Duration = Duration::from_millis(1);

/// How often a send waits a millisecond for room in the kernel's buffer.
const SEND_TRIES: usize = 50;

/// The address of a host. One that has both kinds is reached by IPv4, where a receiver listens by default.
pub fn resolve(host: &str, port: u16) -> io::Result<SocketAddr> {
    let found = (host.trim_matches(['[', ']']), port).to_socket_addrs()?;
    found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| ErrorKind::NotFound.into())
}

/// The address that stands for all of this machine's, of the same kind as `other`.
pub fn any_address(other: SocketAddr, port: u16) -> SocketAddr {
    let any: IpAddr =
        if other.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    (any, port).into()
}

pub struct Socket {
    io: mio::net::UdpSocket,
    state: UdpSocketState,
    waker: Waker,
    is_closing: AtomicBool,
}

impl Socket {
    /// For a receiver, at an address of this machine or in a multicast group.
    pub fn listen(address: SocketAddr) -> io::Result<(Self, Poll)> {
        let socket = open(address)?;
        if address.ip().is_multicast() {
            socket.set_reuse_address(true)?;
            match address {
                SocketAddr::V4(group) => {
                    socket.join_multicast_v4(group.ip(), &Ipv4Addr::UNSPECIFIED)?
                }
                SocketAddr::V6(group) => socket.join_multicast_v6(group.ip(), group.scope_id())?,
            }
        }
        let binds_any = cfg!(windows) && address.ip().is_multicast();
        socket
            .bind(&if binds_any { any_address(address, address.port()) } else { address }.into())?;
        let state = UdpSocketState::new((&socket).into())?;
        Self::new(socket, state)
    }

    /// For a sender. `hops` is how far its multicast goes.
    pub fn sending_from(address: SocketAddr, hops: u32) -> io::Result<(Self, Poll)> {
        let socket = open(address)?;
        socket.bind(&address.into())?;
        match address {
            SocketAddr::V4(address) => {
                socket.set_broadcast(true)?;
                socket.set_multicast_ttl_v4(hops)?;
                socket.set_multicast_if_v4(address.ip())?;
            }
            SocketAddr::V6(_) => socket.set_multicast_hops_v6(hops)?,
        }
        // `quinn-udp` forbids fragmentation on the socket that it examines, and we cannot make the
        // media smaller for a tunnel. So it examines another.
        let twin = std::net::UdpSocket::bind(SocketAddr::new(address.ip(), 0))
            .or_else(|_| std::net::UdpSocket::bind(any_address(address, 0)))?;
        Self::new(socket, UdpSocketState::new((&twin).into())?)
    }

    fn new(socket: socket2::Socket, state: UdpSocketState) -> io::Result<(Self, Poll)> {
        socket.set_nonblocking(true)?;
        let (mut io, poll) = (mio::net::UdpSocket::from_std(socket.into()), Poll::new()?);
        poll.registry().register(&mut io, Token(0), Interest::READABLE)?;
        let waker = Waker::new(poll.registry(), Token(1))?;
        Ok((Self { io, state, waker, is_closing: false.into() }, poll))
    }

    pub fn port(&self) -> u16 {
        self.io.local_addr().map_or(0, |address| address.port())
    }

    /// The most datagrams in one [`Self::send`].
    pub fn most_segments(&self) -> usize {
        self.state.max_gso_segments()
    }

    /// Sends `contents` as datagrams of `segment` bytes, of which the last may be shorter.
    pub fn send(&self, path: Path, contents: &[u8], segment: usize) -> io::Result<()> {
        let transmit = Transmit {
            destination: path.remote,
            ecn: None,
            contents,
            segment_size: Some(segment),
            src_ip: path.local,
        };
        for _ in 0..SEND_TRIES {
            match self.state.try_send((&self.io).into(), &transmit) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    std::thread::sleep(Duration::from_millis(1));
                }
                // The kernel does not cut up a batch of datagrams that it would have to fragment.
                Err(_) if contents.len() > segment => {
                    return contents
                        .chunks(segment)
                        .try_for_each(|one| self.send(path, one, segment));
                }
                result => return result,
            }
        }
        Err(ErrorKind::WouldBlock.into())
    }

    /// Has [`Reader::tick`] called soon.
    pub fn wake(&self) {
        let _ = self.waker.wake();
    }

    /// Reads one batch. Returns whether more may wait.
    fn read(&self, space: &mut [u8], reader: &impl Reader) -> bool {
        let mut slices: Vec<_> = space.chunks_mut(DATAGRAM_BYTES).map(IoSliceMut::new).collect();
        let mut metas = [RecvMeta::default(); BATCH_SIZE];
        let count =
            match self.io.try_io(|| self.state.recv((&self.io).into(), &mut slices, &mut metas)) {
                Ok(count) => count,
                // Windows reports here that an earlier datagram of ours found no listener.
                Err(error) => return error.kind() == ErrorKind::ConnectionReset,
            };
        reader.receive(metas.iter().zip(&slices).take(count).flat_map(|(meta, slice)| {
            let path = Path { remote: meta.addr, local: meta.dst_ip };
            slice[..meta.len].chunks(meta.stride.max(1)).map(move |datagram| (path, datagram))
        }));
        count == BATCH_SIZE
    }
}

fn open(address: SocketAddr) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    let _ = socket.set_recv_buffer_size(BUFFER_BYTES);
    let _ = socket.set_send_buffer_size(BUFFER_BYTES);
    if address.is_ipv6() {
        let _ = socket.set_only_v6(false);
    }
    Ok(socket)
}

/// What a socket's thread works for.
pub trait Reader: Send + Sync + 'static {
    fn socket(&self) -> &Socket;

    fn receive<'a>(&self, datagrams: impl Iterator<Item = (Path, &'a [u8])>);

    /// Does what is due, and says how long the thread may then wait for datagrams.
    fn tick(&self) -> Duration;
}

/// A reader with its thread, which ends when this is dropped.
pub struct Reading<R: Reader> {
    pub reader: Arc<R>,
    thread: Option<JoinHandle<()>>,
}

impl<R: Reader> Reading<R> {
    pub fn start(name: &str, reader: Arc<R>, poll: Poll) -> io::Result<Self> {
        let served = reader.clone();
        let thread =
            std::thread::Builder::new().name(name.into()).spawn(move || serve(&*served, poll))?;
        Ok(Self { reader, thread: Some(thread) })
    }
}

impl<R: Reader> Drop for Reading<R> {
    fn drop(&mut self) {
        self.reader.socket().is_closing.store(true, Relaxed);
        self.reader.socket().wake();
        let is_other =
            |thread: &JoinHandle<()>| thread.thread().id() != std::thread::current().id();
        let _ = self.thread.take().filter(is_other).map(JoinHandle::join);
    }
}

fn serve(reader: &impl Reader, mut poll: Poll) {
    let (socket, mut events) = (reader.socket(), Events::with_capacity(2));
    let mut space = vec![0; BATCH_SIZE * DATAGRAM_BYTES];
    while !socket.is_closing.load(Relaxed) {
        let began = Instant::now();
        let has_more = socket.read(&mut space, reader);
        let wait = reader.tick();
        if !has_more {
            std::thread::sleep(READ_INTERVAL.saturating_sub(began.elapsed()));
            let _ = poll.poll(&mut events, Some(wait));
        }
    }
}

//! Two [`Way`]s between real sockets on loopback, in real time. To the receiver it looks like a NAT.

use std::net::{SocketAddr, UdpSocket};
use std::sync::mpsc::{self, TryRecvError};
use std::time::{Duration, Instant};

use super::{Packet, Way};

type Act = Box<dyn FnOnce(&mut Middle) + Send>;

/// What the relay's thread has.
pub struct Middle {
    pub forth: Way,
    pub back: Way,
    /// Where the sender sends to, and where the receiver hears it from.
    pub front: UdpSocket,
    pub rear: UdpSocket,
    /// Whoever sent last.
    pub sender: Option<SocketAddr>,
}

pub fn socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_nonblocking(true).unwrap();
    let _ = socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20);
    socket
}

/// It stops when it is dropped.
pub struct Relay {
    pub port: u16,
    acts: mpsc::Sender<Act>,
}

impl Relay {
    /// Towards a port of loopback, over the ways forth and back that `ways` makes.
    pub fn new(target: u16, ways: impl FnOnce() -> [Way; 2] + Send + 'static) -> Self {
        let (front, (acts, asked)) = (socket(), mpsc::channel::<Act>());
        let port = front.local_addr().unwrap().port();
        std::thread::spawn(move || {
            let ([forth, back], start) = (ways(), Instant::now());
            let mut middle = Middle { forth, back, front, rear: socket(), sender: None };
            loop {
                match asked.try_recv() {
                    Ok(act) => act(&mut middle),
                    Err(TryRecvError::Empty) => std::thread::sleep(Duration::from_millis(1)),
                    Err(TryRecvError::Disconnected) => return,
                }
                middle.carry(([127, 0, 0, 1], target).into(), start.elapsed().as_nanos() as u64);
            }
        });
        Self { port, acts }
    }

    /// Looks at the ways, or changes them.
    pub fn act<T: Send + 'static>(&self, act: impl FnOnce(&mut Middle) -> T + Send + 'static) -> T {
        let (answer, answered) = mpsc::channel();
        self.acts.send(Box::new(move |middle| answer.send(act(middle)).unwrap())).unwrap();
        answered.recv().unwrap()
    }
}

impl Middle {
    fn carry(&mut self, target: SocketAddr, now: u64) {
        let mut space = [0; 9000];
        while let Ok((length, from)) = self.front.recv_from(&mut space) {
            self.sender = Some(from);
            self.forth.send(now, Packet::new(space[..length].to_vec(), None));
        }
        while let Ok(length) = self.rear.recv(&mut space) {
            self.back.send(now, Packet::new(space[..length].to_vec(), None));
        }
        let ends = [
            (&mut self.forth, &self.rear, Some(target)),
            (&mut self.back, &self.front, self.sender),
        ];
        for (way, socket, to) in ends {
            while way.next_arrival().is_some_and(|arrival| arrival <= now) {
                let _ = way.receive().zip(to).map(|(packet, to)| socket.send_to(&packet.bytes, to));
            }
        }
    }
}

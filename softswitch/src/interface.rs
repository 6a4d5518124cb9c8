//! Ports on Linux interfaces, through packet sockets.

#![allow(
    unsafe_code,
    reason = "socket2 has no packet-socket addresses or options"
)]

use std::ffi::CString;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use libc::c_int;
use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};

/// How soon an idle reader notices that the switch is gone, or that its interface was made anew.
const POLL: Duration = Duration::from_millis(200);
const RECEIVE_BUFFER_BYTES: usize = 4 << 20;
const MAX_FRAME_BYTES: usize = 64 << 10;

/// A Linux interface that sends and receives whole frames. Needs `CAP_NET_RAW`.
pub struct Interface {
    name: CString,
    socket: Socket,
}

impl Interface {
    /// Starts a thread that hands each arriving frame to `receive` until the interface is dropped.
    pub fn open(name: &str, receive: impl Fn(&[u8]) + Send + 'static) -> io::Result<Arc<Self>> {
        // With no protocol the socket receives nothing before it is bound.
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        socket.set_read_timeout(Some(POLL))?;
        socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
        let interface = Arc::new(Self {
            name: CString::new(name)?,
            socket,
        });
        interface.set_option::<c_int>(libc::PACKET_IGNORE_OUTGOING, 1)?;
        let index = interface.index()?;
        interface.bind(index)?;

        let weak = Arc::downgrade(&interface);
        (thread::Builder::new().name(name.into())).spawn(move || read(&weak, index, receive))?;
        Ok(interface)
    }

    /// A link that is down or full loses the frame, as a real one would.
    pub fn send(&self, frame: &[u8]) {
        if let Err(error) = self.socket.send_with_flags(frame, libc::MSG_DONTWAIT) {
            tracing::debug!(interface = ?self.name, "frame lost: {error}");
        }
    }

    fn index(&self) -> io::Result<c_int> {
        // SAFETY: the name is a NUL-terminated string that outlives the call.
        match unsafe { libc::if_nametoindex(self.name.as_ptr()) } {
            0 => Err(io::Error::last_os_error()),
            index => Ok(index as c_int),
        }
    }

    fn bind(&self, index: c_int) -> io::Result<()> {
        let mut storage = SockAddrStorage::zeroed();
        // SAFETY: `sockaddr_ll` is one of this platform's socket addresses, and valid when zeroed.
        let link = unsafe { storage.view_as::<libc::sockaddr_ll>() };
        link.sll_family = libc::AF_PACKET as u16;
        link.sll_protocol = (libc::ETH_P_ALL as u16).to_be();
        link.sll_ifindex = index;
        // SAFETY: the storage holds an address of this length and of the family that it names.
        let address = unsafe { SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as _) };
        self.socket.bind(&address)?;

        let promiscuous = libc::packet_mreq {
            mr_ifindex: index,
            mr_type: libc::PACKET_MR_PROMISC as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        self.set_option(libc::PACKET_ADD_MEMBERSHIP, promiscuous)
    }

    fn set_option<T>(&self, option: c_int, value: T) -> io::Result<()> {
        let (socket, length) = (self.socket.as_raw_fd(), size_of::<T>() as libc::socklen_t);
        let value = (&raw const value).cast();
        // SAFETY: `value` points at `length` bytes, which the kernel only reads during the call.
        match unsafe { libc::setsockopt(socket, libc::SOL_PACKET, option, value, length) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

fn read(interface: &Weak<Interface>, mut index: c_int, receive: impl Fn(&[u8])) {
    let mut buffer = vec![0; MAX_FRAME_BYTES];
    while let Some(interface) = interface.upgrade() {
        match (&interface.socket).read(&mut buffer) {
            Ok(length) => receive(&buffer[..length]),
            // A timeout, or the link went down. The socket resumes by itself when the link comes
            // back, but not when the interface was deleted and made again.
            Err(_) => {
                if let Ok(current) = interface.index()
                    && current != index
                    && interface.bind(current).is_ok()
                {
                    index = current;
                }
            }
        }
    }
}

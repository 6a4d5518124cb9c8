//! The little of rtnetlink(7) that link state needs.

use std::io;
use std::os::fd::OwnedFd;

use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

const RTMGRP_LINK: u32 = 1;
const NLMSG_ERROR: u16 = 2;
const NLMSG_DONE: u16 = 3;
const RTM_NEWLINK: u16 = 16;
const RTM_DELLINK: u16 = 17;
const RTM_GETLINK: u16 = 18;
const NLM_F_REQUEST: u16 = 0x1;
const NLM_F_DUMP_INTR: u16 = 0x10;
const NLM_F_DUMP: u16 = 0x300;
const IFLA_IFNAME: u16 = 3;
const IFF_RUNNING: u32 = 0x40;
const IFF_LOWER_UP: u32 = 0x1_0000;

/// The sizes of `nlmsghdr` and `ifinfomsg`.
const HEADER: usize = 16;
const LINK_INFO: usize = 16;

#[derive(Debug)]
pub enum Message {
    Link {
        index: u32,
        name: String,
        up: bool,
    },
    Removed {
        index: u32,
    },
    /// Every device that existed when the socket was opened has been told.
    EndOfDump,
    /// Something was missed; only a new dump gives the truth.
    Overrun,
}

pub struct Socket {
    fd: AsyncFd<OwnedFd>,
    buffer: Vec<u8>,
}

impl Socket {
    /// Subscribes before it asks for the dump, so that no change falls between the two.
    pub fn open() -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let fd = net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, None)?;
        net::bind(&fd, &SocketAddrNetlink::new(0, RTMGRP_LINK))?;
        let mut dump = [0; HEADER + LINK_INFO];
        dump[..4].copy_from_slice(&((HEADER + LINK_INFO) as u32).to_ne_bytes());
        dump[4..6].copy_from_slice(&RTM_GETLINK.to_ne_bytes());
        dump[6..8].copy_from_slice(&(NLM_F_REQUEST | NLM_F_DUMP).to_ne_bytes());
        net::send(&fd, &dump, SendFlags::empty())?;
        #[allow(unsafe_code)]
        // SAFETY: an `OwnedFd` stays open and the same for as long as the `AsyncFd` owns it.
        let fd = unsafe { AsyncFd::register(fd) }?;
        Ok(Self {
            fd,
            buffer: vec![0; 64 << 10],
        })
    }

    /// The messages of the next datagram. Cancel-safe.
    pub async fn receive(&mut self) -> io::Result<Vec<Message>> {
        let read = |fd: &OwnedFd| Ok(net::recv(fd, &mut self.buffer[..], RecvFlags::empty())?.0);
        let interest = Interest::READABLE | Interest::ERROR;
        match self.fd.async_io(interest, read).await {
            Ok(length) => parse(&self.buffer[..length]),
            Err(error)
                if error.raw_os_error() == Some(rustix::io::Errno::NOBUFS.raw_os_error()) =>
            {
                Ok(vec![Message::Overrun])
            }
            Err(error) => Err(error),
        }
    }
}

fn parse(mut datagram: &[u8]) -> io::Result<Vec<Message>> {
    let mut messages = Vec::new();
    while let Some(length) = word(datagram, 0) {
        let body = (datagram.get(HEADER..length as usize)).ok_or(io::ErrorKind::InvalidData)?;
        if half(datagram, 6).is_some_and(|flags| flags & NLM_F_DUMP_INTR != 0) {
            return Ok(vec![Message::Overrun]);
        }
        match half(datagram, 4) {
            Some(NLMSG_ERROR | NLMSG_DONE) => match word(body, 0).map_or(0, u32::cast_signed) {
                0 => messages.push(Message::EndOfDump),
                errno => return Err(io::Error::from_raw_os_error(errno.wrapping_neg())),
            },
            // A bridge announces its members' comings and goings under its own address family.
            _ if body.first() != Some(&0) => {}
            Some(RTM_NEWLINK) => messages.extend(link(body)),
            Some(RTM_DELLINK) => {
                messages.extend(word(body, 4).map(|index| Message::Removed { index }));
            }
            _ => {}
        }
        datagram = after(datagram, length as usize);
    }
    Ok(messages)
}

fn link(body: &[u8]) -> Option<Message> {
    let (index, flags) = (word(body, 4)?, word(body, 8)?);
    let mut attributes = body.get(LINK_INFO..)?;
    loop {
        let length = usize::from(half(attributes, 0)?);
        let value = attributes.get(4..length)?;
        if half(attributes, 2)? == IFLA_IFNAME {
            let name = String::from_utf8_lossy(value.strip_suffix(&[0])?).into();
            // The operational state can lag behind the carrier; either one down is down.
            let up = flags & IFF_RUNNING != 0 && flags & IFF_LOWER_UP != 0;
            return Some(Message::Link { index, name, up });
        }
        attributes = after(attributes, length);
    }
}

fn after(bytes: &[u8], length: usize) -> &[u8] {
    bytes.get(length.next_multiple_of(4)..).unwrap_or_default()
}

fn half(bytes: &[u8], offset: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

fn word(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

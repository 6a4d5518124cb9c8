//! The task that moves one session's bytes.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use bytes::{Buf, BytesMut};
use p4pcc_pcep::{CloseReason, Event, Session, Verdict};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

use super::{Observer, Pcc, Shared};
use crate::packet::TcpDirection;
use crate::wait::{lock, runtime};

const READ_SIZE: usize = 64 << 10;

pub(super) enum Command {
    Send(Vec<u8>),
    SetReading(bool),
    StopKeepalives,
    Close(CloseReason),
    Disconnect,
}

pub(super) fn start(
    stream: impl AsyncRead + AsyncWrite + Send + 'static,
    peer: SocketAddr,
    pce: Arc<Shared>,
) -> Pcc {
    let options = lock(&pce.options).clone();
    let (sender, commands) = mpsc::unbounded_channel();
    let pcc = Pcc::new(peer, sender, options.keeps_history);
    pce.sessions.update(|sessions| {
        sessions.retain(|pcc| options.keeps_history || !pcc.has_ended());
        sessions.push(pcc.clone());
    });
    let mut connection = Connection {
        pcc: pcc.clone(),
        pce,
        observer: options.observer,
        session: options
            .open
            .map(|open| Session::new(open, |_| Verdict::Accept, Instant::now())),
        output: BytesMut::new(),
        is_reading: true,
        sends_keepalives: true,
        end: None,
    };
    runtime().spawn(async move {
        let cause = connection
            .run(stream, commands)
            .await
            .unwrap_or_else(|error| error.to_string());
        connection.pcc.end(connection.end.take().unwrap_or(cause));
        if let Some(observer) = &connection.observer {
            observer(&connection.pcc, None);
        }
    });
    pcc
}

struct Connection {
    pcc: Pcc,
    pce: Arc<Shared>,
    observer: Option<Observer>,
    session: Option<Session>,
    output: BytesMut,
    is_reading: bool,
    sends_keepalives: bool,
    /// Why the session is over, while its last bytes are still being written.
    end: Option<String>,
}

impl Connection {
    /// Reads while it writes, since a PCC stops reading when its reports are not read.
    async fn run(
        &mut self,
        stream: impl AsyncRead + AsyncWrite,
        mut commands: mpsc::UnboundedReceiver<Command>,
    ) -> io::Result<String> {
        let (mut reader, mut writer) = tokio::io::split(stream);
        let mut input = vec![0; READ_SIZE];
        let mut is_flushed = true;
        loop {
            self.drain_session();
            let is_writing = !self.output.is_empty() || !is_flushed;
            if !is_writing && let Some(cause) = self.end.take() {
                return Ok(cause);
            }
            let deadline = self.session.as_ref().and_then(Session::deadline);
            let write = async {
                match self.output.is_empty() {
                    true => writer.flush().await.map(|()| None),
                    false => writer.write(&self.output).await.map(Some),
                }
            };
            tokio::select! {
                command = commands.recv() => match command {
                    None | Some(Command::Disconnect) => return Ok("disconnected by the PCE".into()),
                    Some(command) => self.obey(command),
                },
                read = reader.read(&mut input), if self.is_reading => match read? {
                    0 => return Ok("the PCC closed the connection".into()),
                    length => self.receive(&input[..length]),
                },
                written = write, if is_writing => match written {
                    Ok(length) => {
                        is_flushed = length.is_none();
                        self.output.advance(length.unwrap_or(0));
                    }
                    // The PCC's last words are still to be read.
                    Err(_) if self.is_reading => (self.output, is_flushed) = (BytesMut::new(), true),
                    Err(error) => return Err(error),
                },
                () = tokio::time::sleep_until(deadline.unwrap_or_else(Instant::now).into()), if deadline.is_some() => self.tick(),
            }
        }
    }

    fn obey(&mut self, command: Command) {
        match (command, &mut self.session) {
            (Command::Send(bytes), _) => self.queue(&bytes),
            (Command::StopKeepalives, _) => self.sends_keepalives = false,
            (Command::SetReading(is_reading), session) => {
                self.is_reading = is_reading;
                if let Some(session) = session {
                    session.set_reading(is_reading, Instant::now());
                }
            }
            (Command::Close(reason), Some(session)) => session.close(reason),
            (Command::Close(_) | Command::Disconnect, _) => {
                self.end = Some("closed by the PCE".into())
            }
        }
    }

    fn queue(&mut self, bytes: &[u8]) {
        self.pcc.record(TcpDirection::FromPce, bytes);
        self.output.extend_from_slice(bytes);
    }

    fn receive(&mut self, bytes: &[u8]) {
        self.pcc.record(TcpDirection::FromPcc, bytes);
        if let Some(session) = &mut self.session {
            session.receive(bytes, Instant::now());
        }
    }

    fn tick(&mut self) {
        if let Some(session) = &mut self.session {
            session.tick(Instant::now());
            if !self.sends_keepalives && session.is_up() {
                session.take_output();
            }
        }
    }

    fn drain_session(&mut self) {
        let Some(session) = &mut self.session else {
            return;
        };
        let output = session.take_output();
        let events = Vec::from_iter(std::iter::from_fn(|| session.poll_event()));
        if !output.is_empty() {
            self.queue(&output);
        }
        if events.is_empty() {
            return;
        }
        if let Some(Event::Down(cause)) = events.last() {
            self.end = Some(cause.to_string());
        }
        // The observer is told last, so that what it then asks of the session is up to date.
        let observed = self
            .observer
            .as_ref()
            .map(|observer| (observer, events.clone()));
        self.pcc.absorb(events);
        self.pce.sessions.update(|_| ());
        if let Some((observer, events)) = observed {
            events
                .iter()
                .for_each(|event| observer(&self.pcc, Some(event)));
        }
    }
}

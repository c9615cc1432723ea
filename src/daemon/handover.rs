//! Passing the sockets, and all that no commit holds, from one process to the next.
//!
//! At a restart the installed program takes this process's place by `exec`. Its standard input is then a Unix socket,
//! in which the descriptors wait for it. After a crash, systemd passes the sockets for flows.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut, Read, Seek, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use format::{Storable, handover};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
    recvmsg, sendmsg,
};

use super::sockets::Kept;
use super::systemd;
use crate::config::StartupSettings;
use crate::net::{FlowState, Receivers, Spool};

/// It holds the id of the process that is meant, so that no child takes it for its own.
const VARIABLE: &str = "FLOWTALLY_HANDOVER";
/// Linux passes at most 253 in one message.
const DESCRIPTORS_AT_ONCE: usize = 250;

/// What a process begins with. Flows go to the spool from its first moment.
pub struct Inherited {
    pub receivers: Receivers,
    pub sockets: Vec<Kept>,
    /// Only if the sessions go on.
    pub flows: Option<FlowState>,
    pub must_stop: bool,
}

/// What a process ends with, if another is to take its place.
pub struct PendingExec {
    pub left: Inherited,
    pub spool: Arc<Spool>,
}

impl Inherited {
    pub fn nothing() -> io::Result<Self> {
        Ok(Self { receivers: Receivers::new(Spool::new()?), sockets: Vec::new(), flows: None, must_stop: false })
    }

    /// Call it before the process has a second thread.
    pub fn receive() -> io::Result<Self> {
        let mut inherited = if std::env::var(VARIABLE).is_ok_and(|pid| pid == std::process::id().to_string()) {
            Self::from_last_process()?
        } else {
            let sockets = systemd::stored_sockets().into_iter().map(Kept::for_flows).collect::<io::Result<_>>()?;
            Self { sockets, ..Self::nothing()? }
        };
        inherited.receivers.listen_to(flow_sockets(&inherited.sockets))?;
        Ok(inherited)
    }

    /// Their ports may be wanted for other addresses.
    pub(super) fn close_unwanted(&mut self, fixed: &StartupSettings) -> io::Result<()> {
        let closed: Vec<Kept> = self.sockets.extract_if(.., |kept| !kept.is_wanted_by(fixed)).collect();
        let surplus =
            self.sockets.iter().filter(|kept| kept.is_for_flows()).count() > fixed.flows.len() * fixed.threads;
        if surplus || closed.iter().any(Kept::is_for_flows) {
            systemd::forget_sockets();
        }
        self.receivers.listen_to(flow_sockets(&self.sockets))
    }

    fn from_last_process() -> io::Result<Self> {
        let mut descriptors = receive_descriptors(io::stdin().as_fd())?.into_iter();
        let mut next = || descriptors.next().ok_or_else(|| io::Error::other("the last process has passed too little"));
        let mut bytes = Vec::new();
        File::from(next()?).read_to_end(&mut bytes)?;
        let handover::Handover { must_stop, sockets, flows } = format::decode(&bytes).map_err(io::Error::other)?;
        let receivers = Receivers::new(Spool::resume(next()?.into())?);
        let sockets = sockets.into_iter().map(|handover::Socket { key, unread }| Ok(Kept { key, fd: next()?, unread }));
        let flows = Option::from_stored(flows).map_err(io::Error::other)?;
        Ok(Self { receivers, sockets: sockets.collect::<io::Result<_>>()?, flows, must_stop })
    }
}

impl PendingExec {
    /// It returns only if no program could be run.
    pub fn exec(self) -> io::Result<()> {
        let Inherited { receivers, sockets, flows, must_stop } = self.left;
        let listed = sockets.iter().map(|kept| handover::Socket { key: kept.key.clone(), unread: kept.unread.clone() });
        let handover = handover::Handover { must_stop, sockets: listed.collect(), flows: flows.to_stored() };
        let mut note = File::from(memfd_create("handover", MemfdFlags::CLOEXEC)?);
        note.write_all(&format::encode(&handover))?;
        note.rewind()?;
        let files = [note.as_fd(), self.spool.file().as_fd()];
        let descriptors: Vec<BorrowedFd<'_>> =
            files.into_iter().chain(sockets.iter().map(|kept| kept.fd.as_fd())).collect();
        let (ours, theirs) = UnixStream::pair()?;
        send_descriptors(ours, &descriptors)?;

        let run = |mut command: Command| -> io::Result<()> {
            command.args(std::env::args_os().skip(1)).env(VARIABLE, std::process::id().to_string());
            Err(command.stdin(OwnedFd::from(theirs.try_clone()?)).exec())
        };
        // The installed program has just been tried. Should it be gone by now, this one is better than none.
        let mut running = Command::new("/proc/self/exe");
        running.arg0(installed_program().get_program());
        receivers.pause(|| run(installed_program()).or_else(|_| run(running)))
    }
}

/// As this process was started, so that a link to the program is followed anew.
pub fn installed_program() -> Command {
    Command::new(std::env::args_os().next().unwrap_or_default())
}

pub fn flow_sockets(sockets: &[Kept]) -> impl Iterator<Item = BorrowedFd<'_>> {
    sockets.iter().filter(|kept| kept.is_for_flows()).map(|kept| kept.fd.as_fd())
}

fn send_descriptors(socket: UnixStream, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
    for some in descriptors.chunks(DESCRIPTORS_AT_ONCE) {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(DESCRIPTORS_AT_ONCE))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(some));
        sendmsg(&socket, &[IoSlice::new(&[handover::FORMAT])], &mut control, SendFlags::DONTWAIT)?;
    }
    Ok(())
}

fn receive_descriptors(socket: BorrowedFd<'_>) -> io::Result<Vec<OwnedFd>> {
    let mut descriptors = Vec::new();
    loop {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(DESCRIPTORS_AT_ONCE))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut version = [0];
        if recvmsg(socket, &mut [IoSliceMut::new(&mut version)], &mut control, RecvFlags::CMSG_CLOEXEC)?.bytes == 0 {
            return Ok(descriptors);
        }
        if version != [handover::FORMAT] {
            return Err(io::Error::other(
                "the last process has handed over in a format that this release does not know",
            ));
        }
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(some) = message {
                descriptors.extend(some);
            }
        }
    }
}

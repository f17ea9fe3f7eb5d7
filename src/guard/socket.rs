//! A second handle on a TCP connection, with which any thread can end it.

use std::net::Shutdown;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use socket2::SockRef;
use tokio::net::TcpStream;

#[derive(Clone)]
pub(super) struct Socket(Arc<Handle>);

struct Handle {
    socket: socket2::Socket,
    is_closed: AtomicBool,
}

impl Socket {
    pub(super) fn of(stream: &TcpStream) -> std::io::Result<Self> {
        let socket = SockRef::from(stream).try_clone()?;
        Ok(Self(Arc::new(Handle {
            socket,
            is_closed: AtomicBool::new(false),
        })))
    }

    /// Ends the connection and discards what the kernel has not sent, which a plain close would
    /// still deliver. Each step fails only if the connection has ended already.
    pub(super) fn reset(&self) {
        self.0.socket.set_linger(Some(Duration::ZERO)).ok();
        // Linux resets at once. Other systems do when the last handle is closed, a moment later.
        #[cfg(target_os = "linux")]
        rustix::net::connect_unspec(&self.0.socket).ok();
        self.close();
    }

    /// Ends the connection after what has been written.
    pub(super) fn close(&self) {
        self.0.is_closed.store(true, Ordering::SeqCst);
        self.0.socket.shutdown(Shutdown::Both).ok();
    }

    /// False once both ends have closed the connection and all of it is acknowledged.
    pub(super) fn is_connected(&self) -> bool {
        self.0.socket.peer_addr().is_ok()
    }

    /// Whether the kernel may hold bytes for which the peer has no room yet. Always true after
    /// `close`, when the kernel no longer reports it.
    pub(super) fn may_have_unsent_bytes(&self) -> bool {
        self.is_backed_up() || self.0.is_closed.load(Ordering::SeqCst)
    }

    #[cfg(target_os = "linux")]
    fn is_backed_up(&self) -> bool {
        use rustix::event::{PollFd, PollFlags, Timespec, poll};

        // With this low-water mark, a socket is writable only if nothing is unsent. 0 restores the
        // default.
        self.0.socket.set_tcp_notsent_lowat(1).ok();
        let ready = poll(
            &mut [PollFd::new(&self.0.socket, PollFlags::OUT)],
            Some(&Timespec::default()),
        );
        self.0.socket.set_tcp_notsent_lowat(0).ok();
        ready != Ok(1)
    }

    #[cfg(not(target_os = "linux"))]
    fn is_backed_up(&self) -> bool {
        false
    }
}

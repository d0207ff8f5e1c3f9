//! Listening on a TCP address or a Unix socket.

use std::{
    fmt, fs, io,
    net::{SocketAddr, ToSocketAddrs},
    os::unix::fs::FileTypeExt,
    path::PathBuf,
    str::FromStr,
};

use tokio::net::{TcpListener, TcpSocket, UnixListener, UnixStream};

use super::Stream;

/// Every subscriber comes back at once after a restart.
const BACKLOG: u32 = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum BindAddress {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl BindAddress {
    /// Whether only this machine or pod can reach it.
    pub fn is_local(&self) -> bool {
        match self {
            Self::Tcp(address) => address.ip().to_canonical().is_loopback(),
            Self::Unix(_) => true,
        }
    }
}

impl FromStr for BindAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Some(path) = text.strip_prefix("unix://").or(text.strip_prefix("unix:")).filter(|it| !it.is_empty()) {
            return Ok(Self::Unix(path.into()));
        }
        let address = text.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
        address.map(Self::Tcp).ok_or("must be HOST:PORT, such as 127.0.0.1:8080, or unix:PATH")
    }
}

impl fmt::Display for BindAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(formatter),
            Self::Unix(path) => write!(formatter, "unix:{}", path.display()),
        }
    }
}

pub struct Listener {
    /// With the port that was chosen, if 0 was asked for.
    pub address: BindAddress,
    socket: Socket,
}

enum Socket {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Listener {
    pub async fn bind(address: &BindAddress) -> io::Result<Self> {
        match address {
            BindAddress::Tcp(address) => {
                let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
                socket.set_reuseaddr(true)?;
                socket.bind(*address)?;
                let listener = socket.listen(BACKLOG)?;
                Ok(Self { address: BindAddress::Tcp(listener.local_addr()?), socket: Socket::Tcp(listener) })
            }
            BindAddress::Unix(path) => {
                // A process that was killed leaves its socket behind. Nothing else is ever removed.
                let is_socket = fs::symlink_metadata(path).is_ok_and(|it| it.file_type().is_socket());
                let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
                if is_socket && UnixStream::connect(path).await.is_err_and(is_refused) {
                    fs::remove_file(path)?;
                }
                Ok(Self { address: address.clone(), socket: Socket::Unix(UnixListener::bind(path)?) })
            }
        }
    }

    /// The next connection, and where it comes from.
    pub(super) async fn accept(&self) -> io::Result<(Stream, String)> {
        match &self.socket {
            Socket::Tcp(listener) => {
                let (stream, peer) = listener.accept().await?;
                // This fails only on a connection that is already gone, which its first read will show.
                let _ = stream.set_nodelay(true);
                Ok((Stream::new(stream), peer.ip().to_string()))
            }
            Socket::Unix(listener) => Ok((Stream::new(listener.accept().await?.0), "unix".into())),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let BindAddress::Unix(path) = &self.address {
            let _ = fs::remove_file(path);
        }
    }
}

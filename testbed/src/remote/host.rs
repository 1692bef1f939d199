//! A host's side of a remote run: an agent that outlives each SSH session, behind a Unix socket in
//! the run's private directory. Nothing else is needed to find it or to end it.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use flashorder_replica::Plugins;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::probe;
use super::record::PREFIX;
use super::wire::{Answer, MAX_BYTES, Order, Probed, now_ms};
use crate::agent::{AUDIT_TIME, Agent, Home, Watcher};
use crate::{Error, Hardware};

/// Relative to the run's directory, since a socket's whole path may have only about 100 bytes.
const SOCKET: &str = "agent.sock";
const LOG: &str = "agent.log";
/// An agent that is asked nothing for this long has lost its testbed. It is asked nothing while
/// another host replays the evidence.
const IDLE: Duration = AUDIT_TIME.saturating_add(Duration::from_secs(15 * 60));
/// How long an order may take to arrive, and the agent to end once it is told to.
const GRACE: Duration = Duration::from_secs(10);

/// Starts the agent in the background, and passes it the order on standard input.
pub fn start(directory: &Path) -> Result<String, Error> {
    let binary = std::env::current_exe().map_err(Error::io("find the binary in", directory))?;
    enter(directory)?;
    // Bound here and handed down, so that there is no wait for the agent to listen.
    let spawn = || {
        let listener = OwnedFd::from(UnixListener::bind(SOCKET)?);
        let mut agent = Command::new(binary);
        agent.args(["agent", "serve", "."]).stdin(listener).stdout(Stdio::null());
        agent.stderr(File::create(LOG)?).spawn()
    };
    spawn().map_err(Error::io("start an agent in", directory))?;
    ask(Path::new("."))
}

/// Passes the order on standard input to the agent, and gives its answer.
pub fn ask(directory: &Path) -> Result<String, Error> {
    enter(directory)?;
    let cause = match exchange(io::stdin().lock()) {
        Ok(answer) if !answer.is_empty() => return Ok(answer),
        Ok(_) => "it ended, or was given another request".into(),
        Err(cause) => cause.to_string(),
    };
    let mut log = String::new();
    let _ = File::open(LOG).and_then(|file| file.take(4_096).read_to_string(&mut log));
    Err(Error::Remote(format!("the agent did not answer: {cause}\n{log}")))
}

/// Ends the agent, if there is one, and waits until it has.
pub fn quit(directory: &Path) -> Result<(), Error> {
    enter(directory)?;
    let order = Order::Quit.encode().map_err(io::Error::from);
    match order.and_then(|order| exchange(order.as_bytes())) {
        Err(cause)
            if !matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
        {
            Err(Error::io("end the agent in", directory)(cause))
        }
        _ => Ok(()),
    }
}

/// Is the agent, on the socket that [`start`] gave as standard input. When it ends, so do its
/// replicas, and the directory is removed.
pub fn serve(directory: &Path, plugins: Plugins) -> Result<(), Error> {
    let token = enter(directory)?;
    let set_up = || {
        let listener = UnixListener::from(io::stdin().as_fd().try_clone_to_owned()?);
        listener.local_addr()?;
        rustix::process::setsid()?;
        let (binary, home) = (std::env::current_exe()?, std::env::current_dir()?);
        Ok((listener, binary, home, tokio::runtime::Runtime::new()?))
    };
    let (listener, binary, home, runtime) = set_up().map_err(Error::io("serve in", directory))?;
    let (orders, inbox) = mpsc::channel(4);
    let doomed = home.clone();
    // A thread of its own, so that a request that never yields cannot keep the agent alive.
    thread::spawn(move || {
        let _kept_open_until_exit = receive(&listener, orders);
        thread::sleep(GRACE);
        let _ = fs::remove_dir_all(doomed);
        std::process::exit(1);
    });
    runtime.block_on(async {
        let agent = Agent::new(binary, plugins, Home::Within(home.clone()));
        obey(Host { agent, token, echoes: JoinSet::new() }, inbox).await;
    });
    runtime.shutdown_background();
    fs::remove_dir_all(&home).map_err(Error::io("remove", &home))
}

/// Makes a run's directory the current one, and gives its name. An agent removes its directory, so
/// any other is refused.
fn enter(directory: &Path) -> Result<String, Error> {
    let path = directory.canonicalize().map_err(Error::io("enter", directory))?;
    let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    if !name.starts_with(PREFIX) {
        return Err(Error::Usage(format!(
            "{} is not a run's directory; agents are started by `flashorder testbed --inventory`",
            path.display()
        )));
    }
    std::env::set_current_dir(&path).map_err(Error::io("enter", &path))?;
    Ok(name)
}

fn exchange(order: impl Read) -> io::Result<String> {
    let mut stream = UnixStream::connect(SOCKET)?;
    io::copy(&mut order.take(MAX_BYTES), &mut stream)?;
    stream.shutdown(Shutdown::Write)?;
    let mut answer = String::new();
    if stream.take(MAX_BYTES).read_to_string(&mut answer)? as u64 == MAX_BYTES {
        return Err(io::Error::other(format!("its answer is over {} MiB", MAX_BYTES >> 20)));
    }
    Ok(answer)
}

/// Passes orders on until one says to quit, and gives the connection that it came by.
fn receive(
    listener: &UnixListener,
    orders: mpsc::Sender<(Order, UnixStream)>,
) -> io::Result<UnixStream> {
    loop {
        let (stream, _) = listener.accept()?;
        let mut text = Vec::new();
        let read = stream
            .set_read_timeout(Some(GRACE))
            .and_then(|()| stream.set_write_timeout(Some(GRACE)))
            .and_then(|()| (&stream).take(MAX_BYTES).read_to_end(&mut text));
        match read.ok().and_then(|_| Order::decode(&text)) {
            Some(Order::Quit) => return Ok(stream),
            // With a full queue, the asker sees its connection close.
            Some(order) => drop(orders.try_send((order, stream))),
            None => {}
        }
    }
}

/// A new order ends the one in hand: the testbed asks again only if it has given up on that.
async fn obey(mut host: Host, mut inbox: mpsc::Receiver<(Order, UnixStream)>) {
    let mut next: Option<(Order, UnixStream)> = None;
    loop {
        let current = next.take();
        let is_idle = current.is_none();
        let work = async {
            let Some((order, mut stream)) = current else { return sleep(IDLE).await };
            let answer = host.answer(order).await.unwrap_or_else(|error| Answer::Failed {
                message: error.to_string(),
                is_usage: error.is_usage(),
            });
            // The asker may be gone, and then there is nobody to tell.
            let _ = stream.write_all(&serde_json::to_vec(&answer).unwrap_or_default());
        };
        tokio::select! {
            () = work => if is_idle { return },
            order = inbox.recv() => if order.is_some() { next = order } else { return },
            () = socket_removed() => return,
        }
    }
}

/// Without its socket, the agent could never be told to quit.
async fn socket_removed() {
    while Path::new(SOCKET).exists() {
        sleep(Duration::from_secs(1)).await;
    }
}

struct Host {
    agent: Agent,
    token: String,
    echoes: JoinSet<()>,
}

impl Host {
    async fn answer(&mut self, order: Order) -> Result<Answer, Error> {
        match order {
            Order::Listen { host, address, port, replicas } => {
                let echoes = probe::listen(&address, port, replicas, &self.token).await;
                self.echoes = echoes.map_err(Error::Remote)?;
                Ok(Answer::Listening(Hardware::here(&host)))
            }
            Order::Probe(targets) => {
                let echoes = probe::probe(targets, probe::PATIENCE).await;
                let echoes = echoes.map_err(|it| Error::Remote(format!("cannot probe: {it}")))?;
                Ok(Answer::Probed(Probed { echoes, now_ms: now_ms() }))
            }
            Order::Ask(request) => {
                self.echoes.shutdown().await;
                Ok(Answer::Replied(self.agent.answer(request, &Watcher::idle()).await?))
            }
            Order::Quit => unreachable!("`receive` keeps it"),
        }
    }
}

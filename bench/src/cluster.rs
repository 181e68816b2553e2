//! Our nodes as processes, with the WAL and TCP.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use peers::load::{Run, Tally};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tempfile::TempDir;

use crate::child::{Machine, Order, Setup};

/// A process that does not outlive its handle. SIGKILL ends it even while it is frozen.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Process {
    /// On Linux, the process is also killed when the calling thread ends. That covers a signal such
    /// as Ctrl-C, at which no handle is dropped, and which a frozen process could not act on.
    pub fn spawn(command: &mut Command) -> Result<Process> {
        #[cfg(target_os = "linux")]
        {
            use rustix::process::{getpid, getppid, set_parent_process_death_signal};
            let parent = getpid();
            let die_with_parent = move || {
                set_parent_process_death_signal(Some(Signal::KILL))?;
                // The parent may have died before that took effect.
                if getppid() == Some(parent) { Ok(()) } else { Err(rustix::io::Errno::SRCH.into()) }
            };
            // SAFETY: the closure makes two system calls, and neither allocates nor takes a lock.
            unsafe { std::os::unix::process::CommandExt::pre_exec(command, die_with_parent) };
        }
        let child = command.spawn();
        child.map(Process).with_context(|| format!("cannot run {:?}", command.get_program()))
    }

    /// A field of `/proc/<pid>/status`, such as `VmRSS`.
    pub fn memory_mib(&self, field: &str) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let line = status.lines().find(|line| line.starts_with(field)).context("no such field")?;
        Ok(line.split_whitespace().nth(1).context("no value")?.parse::<f64>()? / 1024.0)
    }

    /// How many entries a folder of `/proc/<pid>` has: `task` for threads, `fd` for descriptors.
    pub fn count(&self, folder: &str) -> Result<usize> {
        Ok(std::fs::read_dir(format!("/proc/{}/{folder}", self.0.id()))?.count())
    }

    /// The processor time of each thread, to the nanosecond.
    fn thread_times(&self) -> Result<BTreeMap<PathBuf, Duration>> {
        let mut times = BTreeMap::new();
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.0.id()))? {
            let path = thread?.path();
            // A thread of the blocking pool may just have ended.
            let Ok(counters) = std::fs::read_to_string(path.join("schedstat")) else { continue };
            let nanos = counters.split(' ').next().context("no counter")?.parse()?;
            times.insert(path, Duration::from_nanos(nanos));
        }
        Ok(times)
    }

    /// Sends SIGSTOP, and returns once every thread has stopped.
    pub fn freeze(&self) -> Result<()> {
        let pid = Pid::from_child(&self.0);
        kill_process(pid, Signal::STOP)?;
        let change = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        let status = waitid(WaitId::Pid(pid), change)?;
        ensure!(status.is_some_and(|status| status.stopped()), "the process to freeze has exited");
        Ok(())
    }

    pub fn resume(&self) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.0), Signal::CONT)?)
    }
}

/// The percentage of a core that each of `processes` takes over the next `time`.
pub fn cpu_shares(processes: &[&Process], time: Duration) -> Result<Vec<f64>> {
    let sample = || processes.iter().map(|one| one.thread_times()).collect::<Result<Vec<_>>>();
    let before = sample()?;
    std::thread::sleep(time);
    let shares = sample()?.into_iter().zip(before).map(|(after, before)| {
        let spent = |(thread, total): (PathBuf, Duration)| {
            total.saturating_sub(before.get(&thread).copied().unwrap_or_default())
        };
        100.0 * after.into_iter().map(spent).sum::<Duration>().div_duration_f64(time)
    });
    Ok(shares.collect())
}

/// Data goes beside the build, because the system's temporary directory may be in memory.
pub fn scratch() -> Result<TempDir> {
    Ok(tempfile::tempdir_in(std::env::current_exe()?.parent().context("no directory")?)?)
}

/// Keeps the freeing of one run's files from slowing the next run.
pub fn let_disk_settle() -> Result<()> {
    Command::new("sync").status()?;
    std::thread::sleep(Duration::from_secs(1));
    Ok(())
}

pub struct Member {
    pub process: Process,
    answers: BufReader<ChildStdout>,
    pub address: String,
}

impl Member {
    pub fn spawn() -> Result<Member> {
        Member::spawn_as(&["node"])
    }

    /// Runs this program again with `arguments`. It first says where it listens.
    pub fn spawn_as(arguments: &[&str]) -> Result<Member> {
        let mut command = Command::new(std::env::current_exe()?);
        // A backtrace for each refused call would cost more than the calls that succeed.
        command.env("RUST_LIB_BACKTRACE", "0");
        let mut process =
            Process::spawn(command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()))?;
        let answers = BufReader::new(process.0.stdout.take().context("no pipe")?);
        let mut member = Member { process, answers, address: String::new() };
        member.address = member.hear()?;
        Ok(member)
    }

    pub fn tell(&mut self, message: &impl Serialize) -> Result<()> {
        let pipe = self.process.0.stdin.as_mut().context("no pipe")?;
        Ok(writeln!(pipe, "{}", serde_json::to_string(message)?)?)
    }

    pub fn hear<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        serde_json::from_str(&line).context("a node has failed")
    }

    pub fn order<T: DeserializeOwned>(&mut self, order: impl Serialize) -> Result<T> {
        self.tell(&order)?;
        self.hear()
    }
}

#[derive(Clone, Copy)]
pub struct Shape {
    pub voters: u64,
    pub machine: Machine,
    pub size: usize,
    pub tls: bool,
    pub through_follower: bool,
    pub one_stopped: bool,
}

impl Default for Shape {
    fn default() -> Shape {
        let machine = Machine::Small;
        Shape {
            voters: 3,
            machine,
            size: 16,
            tls: false,
            through_follower: false,
            one_stopped: false,
        }
    }
}

/// The first member leads.
pub struct Cluster {
    pub members: Vec<Member>,
    pub dir: TempDir,
}

impl Cluster {
    pub fn start(Shape { voters, machine, tls, .. }: Shape) -> Result<Cluster> {
        let dir = scratch()?;
        if tls {
            write_certificates(dir.path(), voters)?;
        }
        let mut members = (0..voters).map(|_| Member::spawn()).collect::<Result<Vec<_>>>()?;
        let founders: Vec<_> =
            (1..).zip(members.iter().map(|member| member.address.clone())).collect();
        for (id, member) in (1..).zip(&mut members) {
            member.tell(&Setup {
                id,
                dir: dir.path().into(),
                founders: founders.clone(),
                machine,
                tls,
            })?;
        }
        members[0].order::<()>(Order::Lead)?;
        Ok(Cluster { members, dir })
    }

    pub fn expect_applied(&mut self, sent: Tally) -> Result<()> {
        for member in &mut self.members {
            let applied: Tally = member.order(Order::Tally)?;
            ensure!(
                applied == sent,
                "a replica applied {applied:?}, and {sent:?} was acknowledged"
            );
        }
        Ok(())
    }
}

pub fn measure(shape: Shape, clients: u64, time: Duration) -> Result<Run> {
    let mut cluster = Cluster::start(shape)?;
    if shape.one_stopped {
        cluster.members[2].process.freeze()?;
    }
    let host = &mut cluster.members[usize::from(shape.through_follower)];
    let run: Run = host.order(Order::Load { clients, size: shape.size, time })?;
    if shape.one_stopped {
        cluster.members[2].process.resume()?;
    }
    cluster.expect_applied(run.sent).map(|()| run)
}

fn write_certificates(dir: &Path, nodes: u64) -> Result<()> {
    use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "benchmark");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;
    std::fs::write(dir.join("ca.pem"), authority.pem())?;
    for id in 1..=nodes {
        let key = KeyPair::generate()?;
        let certificate =
            CertificateParams::new([format!("node-{id}.raft")])?.signed_by(&key, &authority)?;
        std::fs::write(dir.join(format!("{id}.pem")), certificate.pem())?;
        std::fs::write(dir.join(format!("{id}.key")), key.serialize_pem())?;
    }
    Ok(())
}

//! A stand-in for Kubernetes: it runs a manifest's pods as local processes, and probes them.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::manifest::{Manifest, number, text};
use crate::harness::{Client, Port, Process, raft_kv, wait_until};

pub(super) const MOST_PODS: u64 = 5;

pub(super) struct Pods {
    running: BTreeMap<u64, Pod>,
    /// The containers that have exited by themselves, and were started again.
    pub(super) restarts: usize,
    manifest: Manifest,
    /// For each pod, what stands for the container's ports of these names.
    ports: Vec<BTreeMap<&'static str, Port>>,
    dir: PathBuf,
}

struct Pod {
    arguments: Vec<String>,
    process: Process,
}

impl Pods {
    /// Starts none. Each pod gets a folder in `dir`, with its volume and the settings of its curl.
    pub(super) fn new(manifest: Manifest, dir: PathBuf) -> Pods {
        let reserve = |_| ["peers", "http"].map(|name| (name, Port::reserve())).into();
        let ports = (0..MOST_PODS).map(reserve).collect();
        let pods = Pods { running: BTreeMap::new(), restarts: 0, manifest, ports, dir };
        for index in 0..MOST_PODS {
            let (port, here) = (pods.manifest.port("http"), pods.client(index).address);
            // Any other address gets a port that is closed.
            let closed = format!("127.0.0.2:{}", here.port());
            let routes =
                format!("connect-to = localhost:{port}:{here}\nconnect-to = \"::{closed}\"");
            fs::create_dir(pods.folder(index)).unwrap();
            fs::write(pods.folder(index).join(".curlrc"), format!("noproxy = *\n{routes}\n"))
                .unwrap();
        }
        pods
    }

    fn name(&self, index: u64) -> String {
        format!("{}-{index}", self.manifest.name())
    }

    fn folder(&self, index: u64) -> PathBuf {
        self.dir.join(self.name(index))
    }

    pub(super) fn volume(&self, index: u64) -> PathBuf {
        self.folder(index).join("volume")
    }

    pub(super) fn client(&self, index: u64) -> Client {
        Client::new(index, self.ports[index as usize]["http"].address)
    }

    /// What stands for a pod's host name and its port for peers. It is not what the pod listens on,
    /// so that a pod which does not advertise its name shows.
    pub(super) fn address(&self, index: u64) -> String {
        format!("localhost:{}", self.ports[index as usize]["peers"].address.port())
    }

    /// The only changes that are made to an argument: host names, ports and paths.
    fn localize(&self, index: u64, argument: &str) -> String {
        let (manifest, volume) = (&self.manifest, self.volume(index));
        let mut local = argument.replace(manifest.mount_path(), volume.to_str().unwrap());
        for (name, port) in &self.ports[index as usize] {
            let wildcard = format!("0.0.0.0:{}", manifest.port(name));
            local = local.replace(&wildcard, &port.address.to_string());
        }
        for other in 0..MOST_PODS {
            let address = format!("{}:{}", manifest.host_name(other), manifest.port("peers"));
            local = local.replace(&address, &self.address(other));
        }
        // Nothing else may be dialled or written to.
        for part in local.split(['=', ',']) {
            let is_local = part.starts_with("localhost:") || part.starts_with("127.0.0.1:");
            let is_place = part.contains([':', '/']);
            assert!(
                !is_place || is_local || part.starts_with(volume.to_str().unwrap()),
                "{argument}"
            );
        }
        local
    }

    fn start(&mut self, index: u64) {
        let arguments = self.manifest.arguments(index);
        // On loopback the node would start without it, but not in a pod.
        assert!(arguments.iter().any(|argument| argument == "--insecure"));
        fs::create_dir_all(self.volume(index)).unwrap();
        let mut command = raft_kv();
        command.args(arguments.iter().map(|argument| self.localize(index, argument)));
        let process = Process::spawn(command.arg("--stop-with-stdin"));
        self.running.insert(index, Pod { arguments, process });
    }

    /// As a deletion does. The pod must not need the SIGKILL that would end its grace period.
    fn terminate(&mut self, index: u64) {
        let grace = number(&self.manifest.pod()["terminationGracePeriodSeconds"]);
        let (mut pod, began) = (self.running.remove(&index).unwrap(), Instant::now());
        pod.process.signal(Signal::TERM);
        assert!(pod.process.wait().success() && began.elapsed() < Duration::from_secs(grace));
    }

    /// As the loss of its machine does.
    pub(super) fn kill(&mut self, index: u64) {
        self.running.remove(&index).unwrap();
    }

    pub(super) fn process(&mut self, index: u64) -> &mut Process {
        &mut self.running.get_mut(&index).unwrap().process
    }

    /// Sends one of the manifest's probes, such as `livenessProbe`, to a pod.
    pub(super) fn passes(&self, index: u64, probe: &str) -> bool {
        let probe = &self.manifest.container()[probe];
        let port = &self.ports[index as usize][text(&probe["httpGet"]["port"])];
        let mut client = Client::new(index, port.address);
        let timeout = &probe["timeoutSeconds"];
        client.timeout =
            Duration::from_secs(if timeout.is_badvalue() { 1 } else { number(timeout) });
        let reply = client.try_send(&format!("GET {}", text(&probe["httpGet"]["path"])), "");
        reply.is_ok_and(|reply| (200..400).contains(&reply.code))
    }

    /// Meanwhile it restarts a container that has exited, as a kubelet does.
    fn wait_until_ready(&mut self, index: u64) {
        wait_until(&format!("pod {index} to be ready"), || {
            if !self.process(index).is_running() {
                assert!(self.process(index).wait().success());
                self.restarts += 1;
                self.start(index);
            }
            ["startupProbe", "livenessProbe", "readinessProbe"]
                .iter()
                .all(|it| self.passes(index, it))
        });
    }

    /// Makes the number of pods what the manifest asks for, and then replaces those that are outdated.
    fn apply(&mut self, manifest: Manifest) {
        self.manifest = manifest;
        let replicas = number(&self.manifest.set()["replicas"]);
        for index in 0..MOST_PODS {
            match (self.running.contains_key(&index), index < replicas) {
                (true, false) => self.terminate(index),
                (false, true) => self.start(index),
                _ => continue,
            }
            let policy = self.manifest.set()["podManagementPolicy"].as_str();
            if index < replicas && policy != Some("Parallel") {
                self.wait_until_ready(index);
            }
        }
        assert_eq!(text(&self.manifest.set()["updateStrategy"]["type"]), "RollingUpdate");
        for index in (0..replicas).rev() {
            if self.running[&index].arguments != self.manifest.arguments(index) {
                self.terminate(index);
                self.start(index);
                self.wait_until_ready(index);
            }
        }
    }

    /// Does what `kubectl` would with these arguments.
    pub(super) fn kubectl(&mut self, request: &str) {
        let indexes = Vec::from_iter(self.running.keys().copied());
        match Vec::from_iter(request.split(' '))[..] {
            ["apply", "-f", file] => {
                self.apply(Manifest::parse(&fs::read_to_string(self.dir.join(file)).unwrap()))
            }
            ["rollout", "status", set]
                if set == format!("statefulset/{}", self.manifest.name()) =>
            {
                indexes.into_iter().for_each(|index| self.wait_until_ready(index))
            }
            ["wait", "--for=delete", pod, _timeout] => {
                assert!(indexes.iter().all(|index| pod != format!("pod/{}", self.name(*index))))
            }
            _ => panic!("kubectl {request} has no stand-in"),
        }
    }
}

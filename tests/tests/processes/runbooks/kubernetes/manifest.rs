//! Reads the manifest, and checks what running its pods here cannot show.

use yaml_rust2::{Yaml, YamlLoader};

pub(super) const TEXT: &str = include_str!("../../../../../deploy/kubernetes/raft-kv.yaml");
const DOCKERFILE: &str = include_str!("../../../../../Dockerfile");
const DOCKERIGNORE: &str = include_str!("../../../../../.dockerignore");
const WORKSPACE: &str = include_str!("../../../../../Cargo.toml");

pub(super) struct Manifest(Vec<Yaml>);

#[track_caller]
pub(super) fn text(value: &Yaml) -> &str {
    value.as_str().expect("a string")
}

#[track_caller]
pub(super) fn number(value: &Yaml) -> u64 {
    value.as_i64().expect("a number").try_into().unwrap()
}

#[track_caller]
pub(super) fn list(value: &Yaml) -> &[Yaml] {
    value.as_vec().expect("a list")
}

#[track_caller]
fn named<'a>(items: &'a Yaml, name: &Yaml) -> &'a Yaml {
    list(items).iter().find(|item| item["name"] == *name).expect("an item of that name")
}

impl Manifest {
    pub(super) fn parse(text: &str) -> Manifest {
        Manifest(YamlLoader::load_from_str(text).unwrap())
    }

    fn all(&self, kind: &str) -> impl Iterator<Item = &Yaml> {
        self.0.iter().filter(move |object| text(&object["kind"]) == kind)
    }

    fn spec(&self, kind: &str) -> &Yaml {
        &self.all(kind).next().unwrap()["spec"]
    }

    pub(super) fn name(&self) -> &str {
        text(&self.all("StatefulSet").next().unwrap()["metadata"]["name"])
    }

    pub(super) fn set(&self) -> &Yaml {
        self.spec("StatefulSet")
    }

    pub(super) fn pod(&self) -> &Yaml {
        &self.set()["template"]["spec"]
    }

    pub(super) fn container(&self) -> &Yaml {
        &self.pod()["containers"][0]
    }

    /// The number of the container's port that has this name.
    pub(super) fn port(&self, name: &str) -> u64 {
        number(&named(&self.container()["ports"], &Yaml::String(name.into()))["containerPort"])
    }

    /// Where the container has the volume that outlives it.
    pub(super) fn mount_path(&self) -> &str {
        let claim = &self.set()["volumeClaimTemplates"][0]["metadata"]["name"];
        text(&named(&self.container()["volumeMounts"], claim)["mountPath"])
    }

    /// The name that the cluster's DNS has for a pod, whether or not it is ready.
    pub(super) fn host_name(&self, index: u64) -> String {
        let name = &self.set()["serviceName"];
        let service = self.all("Service").find(|it| it["metadata"]["name"] == *name).unwrap();
        assert_eq!(text(&service["spec"]["clusterIP"]), "None");
        assert_eq!(service["spec"]["publishNotReadyAddresses"].as_bool(), Some(true));
        format!("{}-{index}.{}", self.name(), text(name))
    }

    /// A pod's arguments, with its variables filled in.
    pub(super) fn arguments(&self, index: u64) -> Vec<String> {
        let fill_in = |argument: String, variable: &Yaml| {
            let field = text(&variable["valueFrom"]["fieldRef"]["fieldPath"]);
            assert_eq!(field, "metadata.labels['apps.kubernetes.io/pod-index']");
            argument.replace(&format!("$({})", text(&variable["name"])), &index.to_string())
        };
        let variables = list(&self.container()["env"]);
        let arguments = list(&self.container()["args"]).iter().map(text);
        arguments.map(|argument| variables.iter().fold(argument.into(), fill_in)).collect()
    }
}

#[test]
fn every_object_selects_the_pods_and_names_their_ports() {
    let manifest = Manifest::parse(TEXT);
    let labels = &manifest.set()["template"]["metadata"]["labels"];
    let (budget, policy) = (manifest.spec("PodDisruptionBudget"), manifest.spec("NetworkPolicy"));
    for selector in [
        &manifest.set()["selector"],
        &manifest.pod()["topologySpreadConstraints"][0]["labelSelector"],
        &budget["selector"],
        &policy["podSelector"],
        &policy["ingress"][0]["from"][0]["podSelector"],
    ] {
        assert_eq!(&selector["matchLabels"], labels);
    }
    assert_eq!(manifest.all("Service").count(), 2);
    for service in manifest.all("Service").map(|service| &service["spec"]) {
        assert_eq!(&service["selector"], labels);
        let port = &service["ports"][0];
        assert_eq!(number(&port["port"]), manifest.port(text(&port["targetPort"])));
    }
    let opened = list(&policy["ingress"]).iter().map(|rule| text(&rule["ports"][0]["port"]));
    assert_eq!(Vec::from_iter(opened), ["peers", "http"]);
    assert_eq!(number(&budget["maxUnavailable"]), 1);
}

#[test]
fn the_image_has_the_program_and_the_user_that_the_pods_need() {
    let manifest = Manifest::parse(TEXT);
    let user = number(&manifest.pod()["securityContext"]["runAsUser"]);
    assert_ne!(user, 0);
    assert!(manifest.container()["command"].is_badvalue());
    for line in [r#"ENTRYPOINT ["raft-kv"]"#, &format!("USER {user}:{user}")] {
        assert!(DOCKERFILE.lines().any(|it| it == line), "{line}");
    }
    assert!(DOCKERFILE.contains(&format!("FROM rust:{}-", env!("CARGO_PKG_RUST_VERSION"))));

    let members = WORKSPACE.split_once("members = [").unwrap().1.split_once(']').unwrap().0;
    for member in members.split('"').skip(1).step_by(2) {
        let kept = format!("!{}", member.split('/').next().unwrap());
        assert!(DOCKERIGNORE.lines().any(|line| line == kept), "a build lacks {member}");
    }
}

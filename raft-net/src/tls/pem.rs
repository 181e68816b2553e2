//! Reads PEM files as editors, shells and secret stores leave them.

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

const BEGIN: &str = "-----BEGIN";
const END: &str = "-----END";
const DASHES: &str = "-----";

struct Block {
    label: String,
    body: String,
}

pub(super) fn certificates(file: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    let blocks = blocks(file)?;
    let found: Vec<_> = blocks.iter().filter(|block| block.is("CERTIFICATE")).collect();
    if found.is_empty() {
        return Err(absent("certificate", &blocks));
    }
    found.iter().map(|block| block.decode("CERTIFICATE")).collect()
}

pub(super) fn private_key(file: &[u8]) -> Result<PrivateKeyDer<'static>, String> {
    let blocks = blocks(file)?;
    let mut keys = Vec::new();
    for block in &blocks {
        if block.is("ENCRYPTED PRIVATE KEY") || block.body.contains("Proc-Type:4,ENCRYPTED") {
            return Err(
                "its key is encrypted; decrypt it with `openssl pkey -in FILE -out NEW`".into()
            );
        }
        let labels = ["PRIVATE KEY", "EC PRIVATE KEY", "RSA PRIVATE KEY"];
        if let Some(label) = labels.into_iter().find(|label| block.is(label)) {
            keys.push(block.decode(label)?);
        }
    }
    keys.dedup();
    if keys.len() > 1 {
        return Err(format!("it holds {} private keys; keep only this node's", keys.len()));
    }
    keys.pop().ok_or_else(|| absent("private key", &blocks))
}

fn absent(wanted: &str, blocks: &[Block]) -> String {
    let mut labels: Vec<&str> = blocks.iter().map(|block| block.label.as_str()).collect();
    labels.dedup();
    let labels = labels.join(", ");
    format!("it holds no {wanted}, only {labels}; check whether the files are swapped")
}

fn blocks(file: &[u8]) -> Result<Vec<Block>, String> {
    // PEM is ASCII. Leaving out all else undoes UTF-16, byte-order marks (which `cat` leaves in
    // the middle too) and no-break spaces, with no need to guess an encoding.
    let text: String =
        file.iter().filter(|byte| matches!(byte, 1..=127)).map(|byte| char::from(*byte)).collect();
    let (mut blocks, mut rest) = (Vec::new(), text.as_str());
    while let Some((before, after)) = rest.split_once(BEGIN) {
        rest = after;
        // An authority that was commented out must not stay trusted.
        let line = before.rsplit(['\n', '\r']).next().unwrap_or_default();
        if line.trim_start().starts_with(['#', ';']) {
            continue;
        }
        let block;
        (block, rest) = block_at(after).ok_or("it is cut short: a BEGIN line has no END line")?;
        blocks.push(block);
    }
    if !blocks.is_empty() {
        Ok(blocks)
    } else if matches!(file, [0x30, 0x80..=0x84, ..] | [0x30, _, 0x02, 0x01, ..]) {
        Err("it is binary (DER or PKCS#12), not PEM; convert it with `openssl x509 -inform der`, \
             `openssl pkey -inform der` or `openssl pkcs12 -noenc`"
            .into())
    } else if text.trim().is_empty() {
        Err("it is empty".into())
    } else {
        Err("it is not PEM: no line starts with -----BEGIN".into())
    }
}

/// Splits off the block whose BEGIN comes just before `text`.
fn block_at(text: &str) -> Option<(Block, &str)> {
    let (label, text) = text.split_once(DASHES)?;
    let (body, text) = text.split_once(END)?;
    let (closing, rest) = text.split_once(DASHES)?;
    let whole = !body.contains(BEGIN) && squeeze(label) == squeeze(closing);
    let label = label.trim().replace(char::is_control, " ");
    whole.then(|| (Block { label, body: squeeze(body) }, rest))
}

/// Also drops the `\n` that a value copied out of JSON has for a line break.
fn squeeze(text: &str) -> String {
    text.replace("\\n", "").replace("\\r", "").split_whitespace().collect()
}

impl Block {
    fn is(&self, label: &str) -> bool {
        squeeze(&self.label) == squeeze(label)
    }

    fn decode<T: PemObject>(&self, label: &str) -> Result<T, String> {
        let tidy = format!("{BEGIN} {label}{DASHES}\n{}\n{END} {label}{DASHES}\n", self.body);
        // The parser's own message could quote a part of the key.
        T::from_pem_slice(tidy.as_bytes()).map_err(|_| format!("its {label} is not valid base64"))
    }
}

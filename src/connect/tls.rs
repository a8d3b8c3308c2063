//! TLS with libpq's meaning of `sslmode`.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, bail, ensure};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_parser::prelude::{CertificateRevocationList, FromDer, X509Certificate};

use super::options::{Options, at_home};

/// Whether to use TLS on each attempt, and how.
pub fn plan(options: &Options) -> Result<(&'static [bool], ClientConfig)> {
    let system = options.get("sslrootcert") == Some("system");
    let mode = options.get("sslmode").unwrap_or(if system { "verify-full" } else { "prefer" });
    let attempts: &[bool] = match mode {
        "disable" => &[false],
        "allow" => &[false, true],
        "prefer" => &[true, false],
        "require" | "verify-ca" | "verify-full" => &[true],
        _ => bail!("sslmode is not valid; use disable, allow, prefer, require, verify-ca or verify-full"),
    };
    ensure!(!system || mode == "verify-full", "sslrootcert=system needs sslmode=verify-full");
    let file =
        |key, default| options.get(key).map_or_else(|| at_home(".postgresql").join(default), PathBuf::from);
    let present = |path: &Path| mode != "disable" && path.exists();

    let root_file = file("sslrootcert", "root.crt");
    let roots = match system {
        true => Some(rustls_native_certs::load_native_certs().certs),
        false => present(&root_file).then(|| read_all(&root_file)).transpose()?,
    };
    ensure!(
        roots.is_some() || !mode.starts_with("verify"),
        "sslmode={mode} needs the root certificate {}; name it with sslrootcert, or set sslrootcert=system",
        root_file.display()
    );
    let revocations = file("sslcrl", "root.crl");
    let revocations = if present(&revocations) { read_all(&revocations)? } else { Vec::new() };
    #[expect(deprecated, reason = "it lacks post-quantum key exchange, but builds wherever a C compiler is")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = Verifier {
        roots,
        revocations,
        checks_name: mode == "verify-full",
        pinned: (options.get("channel_binding") == Some("require") && mode != "verify-full")
            .then(Pins::default),
        provider: provider.clone(),
    };
    let builder =
        ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));

    let (certificate, key) = (file("sslcert", "postgresql.crt"), file("sslkey", "postgresql.key"));
    if !present(&certificate) {
        return Ok((attempts, builder.with_no_client_auth()));
    }
    let unreadable =
        || format!("cannot read the key {}; name an unencrypted PEM file with sslkey", key.display());
    let signer = provider
        .key_provider
        .load_private_key(PrivateKeyDer::from_pem_file(&key).with_context(unreadable)?)?;
    let identity = SingleCertAndKey::from(CertifiedKey::new(read_all(&certificate)?, signer));
    Ok((attempts, builder.with_client_cert_resolver(Arc::new(identity))))
}

fn read_all<T: PemObject>(path: &Path) -> Result<Vec<T>> {
    let items = T::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    items
        .ok()
        .filter(|items| !items.is_empty())
        .with_context(|| format!("cannot read {}; name a PEM file", path.display()))
}

/// rustls verifies as a browser does. libpq also takes what PostgreSQL's manual teaches: a self-signed
/// certificate as its own root, certificates of version 1, and a host named only in the common name.
#[derive(Debug)]
struct Verifier {
    /// None trusts any server.
    roots: Option<Vec<CertificateDer<'static>>>,
    revocations: Vec<CertificateRevocationListDer<'static>>,
    checks_name: bool,
    pinned: Option<Pins>,
    provider: Arc<CryptoProvider>,
}

/// The first certificate of each host. sqlx cannot bind its log-in to the channel, so where binding alone vouches for
/// the server, it may talk only to the one that the first log-in, which was bound, has met.
#[derive(Debug, Default)]
struct Pins(Mutex<HashMap<String, Vec<u8>>>);

impl Pins {
    fn check(&self, host: &str, certificate: &[u8]) -> Result<(), Error> {
        let mut pins = self.0.lock().expect("no holder panics");
        if pins.entry(host.into()).or_insert_with(|| certificate.into()) != certificate {
            return Err(Error::General(
                "the server's certificate has changed since the first connection".into(),
            ));
        }
        Ok(())
    }
}

fn parse<'a>(certificate: &'a CertificateDer) -> Result<X509Certificate<'a>, Error> {
    X509Certificate::from_der(certificate)
        .map(|parsed| parsed.1)
        .map_err(|_| CertificateError::BadEncoding.into())
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(pins) = &self.pinned {
            pins.check(&name.to_str(), own)?;
        }
        let Some(roots) = &self.roots else { return Ok(ServerCertVerified::assertion()) };
        let (leaf, modern) = (parse(own)?, ParsedCertificate::try_from(own));
        let is_signed_by = |root: &CertificateDer| {
            parse(root).is_ok_and(|root| {
                let may_sign = root.is_ca() || root.version().0 == 0;
                may_sign
                    && root.validity().is_valid()
                    && leaf.verify_signature(Some(root.public_key())).is_ok()
            })
        };
        let is_trusted = roots.iter().any(|root| root == own || leaf.version().0 == 0 && is_signed_by(root));
        if !is_trusted {
            let mut store = RootCertStore::empty();
            store.add_parsable_certificates(roots.iter().cloned());
            let modern = modern.as_ref().map_err(|_| CertificateError::UnknownIssuer)?;
            let algorithms = self.provider.signature_verification_algorithms.all;
            rustls::client::verify_server_cert_signed_by_trust_anchor(
                modern,
                &store,
                intermediates,
                now,
                algorithms,
            )?;
        } else if !leaf.validity().is_valid() {
            return Err(CertificateError::Expired.into());
        }

        for list in &self.revocations {
            let (_, list) =
                CertificateRevocationList::from_der(list).map_err(|_| CertificateError::BadEncoding)?;
            for sent in intermediates.iter().chain([own]).map(parse) {
                let sent = sent?;
                if list.issuer() == sent.issuer()
                    && list.iter_revoked_certificates().any(|r| *r.serial() == sent.serial)
                {
                    return Err(CertificateError::Revoked.into());
                }
            }
        }

        if self.checks_name && leaf.subject_alternative_name().is_ok_and(|names| names.is_none()) {
            let host = name.to_str();
            let wildcard = host.split_once('.').map(|(_, domain)| format!("*.{domain}"));
            let common = leaf.subject().iter_common_name().next().and_then(|name| name.as_str().ok());
            let is_named = |common: &str| {
                [Some(&*host), wildcard.as_deref()].iter().flatten().any(|n| n.eq_ignore_ascii_case(common))
            };
            common.filter(|common| is_named(common)).ok_or(CertificateError::NotValidForName)?;
        } else if self.checks_name {
            rustls::client::verify_server_name(&modern?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &self.provider.signature_verification_algorithms;
        rustls::crypto::verify_tls12_signature(message, certificate, signature, algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let parsed = parse(certificate)?;
        let (key, algorithms) = (parsed.public_key().raw, &self.provider.signature_verification_algorithms);
        rustls::crypto::verify_tls13_signature_with_raw_key(message, &key.into(), signature, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_keeps_its_first_certificate() {
        let pins = Pins::default();
        assert!(pins.check("a", b"one").is_ok() && pins.check("b", b"two").is_ok());
        assert!(pins.check("a", b"one").is_ok());
        assert!(pins.check("a", b"two").is_err());
    }
}

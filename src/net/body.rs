//! Reads a request's body within limits of size, time and memory.

use std::{io::Read, time::Duration};

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use flate2::bufread::{MultiGzDecoder, ZlibDecoder};
use http_body_util::BodyExt;
use tokio::time::timeout;

use crate::{
    budget::Budget,
    large::off_thread,
    protocol::{Error, EventLimits},
    telemetry::GaugeShare,
};

#[derive(Clone)]
pub struct BodyReader {
    pub limits: EventLimits,
    pub timeout: Duration,
    pub budget: Budget,
}

impl BodyReader {
    /// The body, and its share of the memory budget.
    pub async fn read(&self, body: &mut Body) -> Result<(Bytes, GaugeShare), Error> {
        let late = || Error::invalid(format!("the body did not arrive within {:?}; send it again", self.timeout));
        timeout(self.timeout, self.collect(body)).await.map_err(|_| late())?
    }

    /// What `packed` inflates to, within the same limits, and its share.
    pub async fn inflate(
        &self,
        encoding: &str,
        packed: Bytes,
        mut share: GaugeShare,
    ) -> Result<(Bytes, GaugeShare), Error> {
        let (reader, encoding) = (self.clone(), encoding.to_owned());
        let most = packed.len().saturating_mul(1000);
        off_thread(most, move || Ok((reader.inflate_now(&encoding, &packed, &mut share)?.into(), share))).await
    }

    fn inflate_now(&self, encoding: &str, packed: &[u8], share: &mut GaugeShare) -> Result<Vec<u8>, Error> {
        const STEP: u64 = 64 << 10;
        let mut source: Box<dyn Read> = match encoding.trim().to_ascii_lowercase().as_str() {
            "gzip" | "x-gzip" => Box::new(MultiGzDecoder::new(packed)),
            "deflate" => Box::new(ZlibDecoder::new(packed)),
            _ => return Err(Error::invalid("the body's compression is not supported; use gzip, deflate or none")),
        };
        let (damaged, mut plain) = (|_| Error::invalid("the body is not compressed as its header says"), Vec::new());
        while source.by_ref().take(STEP).read_to_end(&mut plain).map_err(damaged)? > 0 {
            if plain.len() > self.limits.bytes {
                return Err(self.limits.too_large());
            }
            self.budget.grow(share, packed.len() + plain.len())?;
        }
        Ok(plain)
    }

    /// Reads past what is left of a refused body. Closing on a sender that is still writing would
    /// reset the connection, and it would never see the reason.
    pub async fn discard(&self, mut body: Body) {
        const PATIENCE: Duration = Duration::from_millis(250);
        let drain = async { while let Ok(Some(Ok(_))) = timeout(PATIENCE, body.frame()).await {} };
        let _ = timeout(self.timeout, drain).await;
    }

    async fn collect(&self, body: &mut Body) -> Result<(Bytes, GaugeShare), Error> {
        let check = |size| if size > self.limits.bytes { Err(self.limits.too_large()) } else { Ok(()) };
        check(usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX))?;
        let (mut share, mut collected) = (self.budget.request(), Vec::new());
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| Error::invalid("the body was cut short; send it again"))?;
            let data = frame.into_data().unwrap_or_default();
            check(collected.len() + data.len())?;
            self.budget.grow(&mut share, collected.len() + data.len())?;
            if collected.is_empty() && body.is_end_stream() {
                return Ok((data, share));
            }
            collected.extend_from_slice(&data);
        }
        Ok((collected.into(), share))
    }
}

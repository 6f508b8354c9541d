//! Takes the messages that a queue has now, a bounded number at a time.

use std::time::Duration;

use futures_util::StreamExt;
use lapin::message::Delivery;
use lapin::options::{BasicConsumeOptions, BasicQosOptions};
use lapin::types::FieldTable;
use lapin::{Channel, Consumer};

use crate::connection::with_timeout;
use crate::topology::depth;
use crate::{Error, Result};

/// How many messages are in memory at once. A quorum queue gives one consumer at most 2,000, so each
/// page has a consumer of its own.
const PAGE: u32 = 100;
/// After this long without a message, ask whether somebody else has taken the rest.
const SILENCE: Duration = Duration::from_secs(2);

pub(crate) struct Pages {
    channel: Channel,
    queue: String,
    pub(crate) left: u32,
}

impl Pages {
    pub(crate) async fn open(channel: &Channel, queue: String) -> Result<Self> {
        Ok(Self { left: depth(channel, &queue).await?.0, channel: channel.clone(), queue })
    }

    /// The page is empty once every message has been taken.
    pub(crate) async fn next(&mut self) -> Result<Vec<Delivery>> {
        let (wanted, page) = match self.left {
            0 => return Ok(Vec::new()),
            // A busy broker holds acknowledgements back, and forgets them if the channel closes. It
            // answers this call only once it has caught up, so the last message is a page of its own.
            1 => {
                let get = self.channel.basic_get(self.queue.as_str().into(), Default::default());
                (1, Vec::from_iter(with_timeout(get).await?.map(|got| got.delivery)))
            }
            left => {
                let wanted = PAGE.min(left - 1);
                (wanted, self.take(wanted).await?)
            }
        };
        self.left = if page.len() < wanted as usize { 0 } else { self.left - wanted };
        Ok(page)
    }

    async fn take(&self, wanted: u32) -> Result<Vec<Delivery>> {
        let Self { channel, queue, .. } = self;
        let mut page = Vec::new();
        let mut deliveries = consume(channel, queue, wanted as u16).await?;
        while page.len() < wanted as usize {
            match tokio::time::timeout(SILENCE, next_delivery(&mut deliveries)).await {
                Ok(delivery) => page.push(delivery?),
                Err(_) if depth(channel, queue).await?.0 == 0 => break,
                Err(_) => {}
            }
        }
        with_timeout(channel.basic_cancel(deliveries.tag(), Default::default())).await?;
        Ok(page)
    }
}

pub(crate) async fn consume(channel: &Channel, queue: &str, prefetch: u16) -> Result<Consumer> {
    with_timeout(channel.basic_qos(prefetch, BasicQosOptions::default())).await?;
    let options = BasicConsumeOptions::default();
    with_timeout(channel.basic_consume(queue.into(), "".into(), options, FieldTable::default()))
        .await
}

/// A broker that cancels the consumer ends the stream with no error.
pub(crate) async fn next_delivery(deliveries: &mut Consumer) -> Result<Delivery> {
    let cancelled = Error::Unavailable("the broker cancelled the consumer".into());
    Ok(deliveries.next().await.ok_or(cancelled)??)
}

pub(crate) async fn acknowledge(acker: &lapin::Acker) -> Result<()> {
    match with_timeout(acker.ack(Default::default())).await? {
        true => Ok(()),
        false => Err(Error::Unavailable("the connection was lost".into())),
    }
}

//! Takes the messages that a queue has now, a bounded number at a time.

use std::time::Duration;

use futures_util::StreamExt;
use lapin::Channel;
use lapin::message::Delivery;
use lapin::options::{BasicCancelOptions, BasicConsumeOptions, BasicGetOptions, BasicQosOptions};
use lapin::types::FieldTable;

use crate::Error;
use crate::connection::with_timeout;
use crate::topology::depth;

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
    pub(crate) async fn open(channel: &Channel, queue: String) -> Result<Self, Error> {
        Ok(Self { left: depth(channel, &queue).await?.0, channel: channel.clone(), queue })
    }

    /// The page is empty once every message has been taken.
    pub(crate) async fn next(&mut self) -> Result<Vec<Delivery>, Error> {
        let (wanted, page) = match self.left {
            0 => return Ok(Vec::new()),
            // A busy broker holds acknowledgements back, and forgets them if the channel closes. It
            // answers this call only once it has caught up, so the last message is a page of its own.
            1 => {
                let get =
                    self.channel.basic_get(self.queue.as_str().into(), BasicGetOptions::default());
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

    async fn take(&self, wanted: u32) -> Result<Vec<Delivery>, Error> {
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
        with_timeout(channel.basic_cancel(deliveries.tag(), BasicCancelOptions::default())).await?;
        Ok(page)
    }
}

pub(crate) async fn consume(
    channel: &Channel,
    queue: &str,
    prefetch: u16,
) -> Result<lapin::Consumer, Error> {
    with_timeout(channel.basic_qos(prefetch, BasicQosOptions::default())).await?;
    let options = BasicConsumeOptions::default();
    with_timeout(channel.basic_consume(queue.into(), "".into(), options, FieldTable::default()))
        .await
}

/// A broker that cancels the consumer ends the stream with no error.
pub(crate) async fn next_delivery(deliveries: &mut lapin::Consumer) -> Result<Delivery, Error> {
    let cancelled = Error::Unavailable("the broker cancelled the consumer".into());
    Ok(deliveries.next().await.ok_or(cancelled)??)
}

pub(crate) async fn acknowledge(acker: &lapin::Acker) -> Result<(), Error> {
    match with_timeout(acker.ack(Default::default())).await? {
        true => Ok(()),
        false => Err(Error::Unavailable("the connection was lost".into())),
    }
}

//! A baseline for `make bench`: one INSERT for each message, with a worker's libraries. Takes a queue and a prefetch.

use futures_util::TryStreamExt;
use lapin::Connection;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let queue = std::env::args().nth(1).unwrap_or_default();
    let prefetch = std::env::args().nth(2).unwrap_or_default().parse()?;
    let database = sqlx::PgPool::connect(&std::env::var("DATABASE_URL")?).await?;
    let broker = Connection::connect(&std::env::var("AMQP_URL")?, Default::default()).await?;
    let channel = broker.create_channel().await?;
    channel.basic_qos(prefetch, Default::default()).await?;
    let deliveries = channel
        .basic_consume(queue.into(), "".into(), Default::default(), Default::default())
        .await?;
    let take = async |delivery: lapin::message::Delivery| {
        sqlx::query("INSERT INTO lapse.taken VALUES ($1)")
            .bind(&delivery.data)
            .execute(&database)
            .await?;
        delivery.ack(Default::default()).await?;
        anyhow::Ok(())
    };
    deliveries.err_into().try_for_each_concurrent(None, &take).await
}

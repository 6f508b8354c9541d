//! Keeps the rulebook between deliveries. Reading the catalog for every event would take longer than handling it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lapse_ledger::{Tx, policies};
use lapse_rulebook::{Error, Rulebook};
use tokio::sync::Mutex;

const CATALOG_LASTS: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct RulebookCache(Mutex<Option<Cached>>);

struct Cached {
    rulebook: Arc<Rulebook>,
    stamp: Option<String>,
    read: Instant,
}

impl RulebookCache {
    pub(crate) async fn get(&self, tx: &mut Tx) -> Result<Arc<Rulebook>, Error> {
        let stamp = policies::stamp(tx).await?;
        let mut cached = self.0.lock().await;
        match &*cached {
            Some(known) if known.stamp == stamp && known.read.elapsed() < CATALOG_LASTS => {
                Ok(known.rulebook.clone())
            }
            _ => {
                let (read, rulebook) = (Instant::now(), Arc::new(Rulebook::load(tx).await?));
                Ok(cached.insert(Cached { rulebook, stamp, read }).rulebook.clone())
            }
        }
    }

    /// The one that it has, if that was read after this moment.
    pub(crate) async fn read_since(&self, moment: Instant) -> Option<Arc<Rulebook>> {
        let cached = self.0.lock().await;
        cached.as_ref().filter(|known| known.read >= moment).map(|known| known.rulebook.clone())
    }

    pub(crate) async fn clear(&self) {
        *self.0.lock().await = None;
    }
}

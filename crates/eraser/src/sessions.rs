//! Revokes the sessions that are kept in Redis. Like any revoking, it waits for no hold.

use lapse_events::SubjectKind;
use lapse_stores::{Connection, Owner, StoreError};

use crate::checkpoint::SessionCursor;
use crate::error::{Halt, Waiting};
use crate::run::Run;

pub(crate) fn owner(kind: SubjectKind, id: &str) -> Owner<'_> {
    let of = |wanted| (kind == wanted).then_some(id);
    Owner { account: of(SubjectKind::Account), workspace: of(SubjectKind::Workspace) }
}

impl Run<'_> {
    /// With `datasets`, only the sessions that the policy ties to one of them.
    pub(crate) async fn revoke_sessions(
        &mut self,
        owners: &[Owner<'_>],
        datasets: Option<&[&str]>,
    ) -> Result<(), Halt> {
        let declared = self.rulebook.policy.redis.values().filter(|sessions| {
            datasets.is_none_or(|names| {
                sessions.dataset.as_deref().is_some_and(|name| names.contains(&name))
            })
        });
        let work = declared.flat_map(|sessions| owners.iter().map(move |owner| (sessions, *owner)));
        let work: Vec<_> =
            work.filter(|(sessions, owner)| owner.is_told_apart_by(sessions)).collect();
        if work.is_empty() || self.checkpoint.sessions.is_finished {
            return Ok(());
        }
        let away = |error: StoreError| {
            tracing::warn!(%error, "can't revoke sessions yet");
            Halt::Wait(Waiting::Redis)
        };
        let mut connection = self.connect_to_redis().await.map_err(away)?;
        while let Some((sessions, owner)) = work.get(self.checkpoint.sessions.done) {
            let SessionCursor { done, progress, .. } = &self.checkpoint.sessions;
            let next = connection.revoke_some(sessions, *owner, progress).await.map_err(away)?;
            let (done, progress) = (done + usize::from(next.is_none()), next.unwrap_or_default());
            self.checkpoint.sessions =
                SessionCursor { done, progress, is_finished: done == work.len() };
            self.yield_if_due()?;
        }
        Ok(())
    }

    async fn connect_to_redis(&self) -> Result<Connection, StoreError> {
        let redis = self.eraser.stores.redis.as_ref();
        redis.ok_or(StoreError("REDIS_URL is not set".to_owned()))?.connect().await
    }
}

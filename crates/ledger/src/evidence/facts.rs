//! What the evidence says of each kind of thing in the ledger.
//!
//! `verify` compares these with what was recorded, so a change to one needs a migration that records
//! every such fact again.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fact {
    Policy,
    Hold,
    Order,
    Setting,
    /// Refusals too.
    Request,
    Cancellation,
    Run,
    Erasure,
    Confirmation,
    Binding,
}

impl Fact {
    pub const ALL: [Self; 10] = {
        use Fact::*;
        [Policy, Hold, Order, Setting, Request, Cancellation, Run, Erasure, Confirmation, Binding]
    };

    /// Whether the ledger may forget it with no entry that says so.
    pub(super) fn may_be_pruned(self) -> bool {
        matches!(self, Self::Request | Self::Run | Self::Confirmation)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Policy => "policy",
            Self::Hold => "hold",
            Self::Order => "override",
            Self::Setting => "setting",
            Self::Request => "request",
            Self::Cancellation => "cancellation",
            Self::Run => "run",
            Self::Erasure => "erasure",
            Self::Confirmation => "confirmation",
            Self::Binding => "binding",
        }
    }

    /// Selects each id and its data, and ends in a WHERE clause. Free text goes in as a digest.
    pub fn sql(self) -> &'static str {
        match self {
            Self::Confirmation => {
                "SELECT id::text, jsonb_build_array(kind, subject_id, participant, confirmed_at)
                 FROM lapse.confirmations WHERE confirmed_at IS NOT NULL"
            }
            Self::Binding => {
                "SELECT version::text, to_jsonb(encode(sha256(convert_to(inferred::text, 'UTF8')), 'hex'))
                 FROM lapse.bindings WHERE true"
            }
            Self::Policy => {
                "SELECT version::text, jsonb_build_object(
                     'sha256', encode(sha256(convert_to(source, 'UTF8')), 'hex'), 'material', material)
                 FROM lapse.policies WHERE true"
            }
            Self::Hold => {
                "SELECT hold_id, jsonb_build_object(
                     'scope', scope, 'notify', notify, 'applied_at', applied_at, 'released_at', released_at,
                     'reason_sha256', encode(sha256(convert_to(reason, 'UTF8')), 'hex'),
                     'targets', (SELECT md5(string_agg(ROW(dataset, narrowed_to, row_id)::text, '' ORDER BY row_id COLLATE \"C\"))
                                 FROM lapse.hold_targets t WHERE t.hold_id = h.hold_id))
                 FROM lapse.holds h WHERE true"
            }
            Self::Order => {
                "SELECT override_id, jsonb_build_object(
                     'terms', terms, 'ordered_at', ordered_at, 'withdrawn_at', withdrawn_at,
                     'reference_sha256', encode(sha256(convert_to(reference, 'UTF8')), 'hex'),
                     'targets', (SELECT md5(string_agg(t::text, '' ORDER BY row_id COLLATE \"C\"))
                                 FROM lapse.override_targets t WHERE t.override_id = o.override_id))
                     || (SELECT coalesce(jsonb_object_agg('spent for ' || row_id, spent_at), '{}')
                         FROM lapse.spent_orders s WHERE s.override_id = o.override_id)
                 FROM lapse.overrides o WHERE true"
            }
            Self::Setting => {
                "SELECT DISTINCT workspace_id, jsonb_object_agg(setting, to_jsonb(s) - 'setting' - 'workspace_id'
                     - CASE WHEN follows_default THEN '' ELSE 'follows_default' END)
                        OVER (PARTITION BY workspace_id)
                 FROM lapse.settings s WHERE true"
            }
            Self::Request => {
                "SELECT id::text, jsonb_build_object(
                     'type', event_type, 'source', source, 'event_id', event_id, 'subject', subject,
                     'actor_id', actor_id, 'actor_role', actor_role, 'time', time, 'reach', reach,
                     'reference_sha256', encode(sha256(convert_to(reference, 'UTF8')), 'hex'),
                     'refusal', CASE WHEN state = 'refused' THEN detail END, 'confirmed_at', confirmed_at)
                 FROM lapse.requests WHERE true"
            }
            Self::Cancellation => {
                "SELECT DISTINCT id, (SELECT jsonb_agg(jsonb_build_array(kind, source, event_id, time)
                                                       ORDER BY time, kind, source, event_id)
                     FROM lapse.subject_events own
                     WHERE kind IN ('account', 'workspace') AND own.id = e.id AND action <> 'request' AND source IS NOT NULL)
                 FROM lapse.subject_events e
                 WHERE kind IN ('account', 'workspace') AND action <> 'request' AND source IS NOT NULL"
            }
            Self::Run => {
                "SELECT id::text, jsonb_build_object(
                     'work', work, 'state', state, 'policy_version', policy_version, 'finished_at', finished_at,
                     'counts', (SELECT jsonb_object_agg(dataset, ARRAY[deleted, anonymized, detached])
                                FROM lapse.run_counts WHERE run_id = id))
                 FROM lapse.runs WHERE state IN ('completed', 'failed')
                   AND (work ? 'job' OR EXISTS (SELECT FROM lapse.run_counts WHERE run_id = id))"
            }
            Self::Erasure => {
                "SELECT kind || ':' || id, jsonb_build_object(
                     'erased_at', erased_at, 'policy_version', policy_version, 'files', files_removed,
                     'counts', (SELECT jsonb_object_agg(dataset, ARRAY[deleted, anonymized, detached])
                                FROM lapse.subject_counts c WHERE (c.kind, c.id) = (s.kind, s.id)),
                     'receipt', jsonb_build_object(
                         'due_at', erase_after, 'is_counted', is_counted, 'gone_at', gone_at, 'taken_with', taken_with,
                         'participants', (SELECT jsonb_object_agg(participant, confirmed_at) FROM lapse.confirmations c
                                          WHERE (c.kind, c.subject_id) = (s.kind, s.id))))
                     || jsonb_strip_nulls(jsonb_build_object('search', search, 'files_missing', nullif(files_missing, 0), 'files_kept', nullif(files_kept, 0)))
                 FROM lapse.subjects s WHERE state = 'erased'"
            }
        }
    }

    /// Picks the ids in `$1` by an index.
    pub(super) fn is_among(self) -> &'static str {
        match self {
            Self::Policy | Self::Binding => "version = ANY($1::text[]::integer[])",
            Self::Hold => "hold_id = ANY($1)",
            Self::Order => "override_id = ANY($1)",
            Self::Setting => "workspace_id = ANY($1)",
            Self::Request | Self::Run | Self::Confirmation => "id = ANY($1::text[]::uuid[])",
            Self::Cancellation => "id = ANY($1)",
            Self::Erasure => {
                "(kind, id) IN (SELECT split_part(name, ':', 1), substr(name, strpos(name, ':') + 1) COLLATE \"C\"
                                FROM unnest($1::text[]) name)"
            }
        }
    }
}

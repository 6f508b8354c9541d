//! Every public path of release 0.1. This stops compiling if one goes, or if a type that programs can
//! build or match in full gains a field or a variant. Add a list for each release, and edit none.
#![allow(unused_imports, dead_code)]

macro_rules! items {
    ($($($module:ident)::+: $($name:ident)*;)*) => {
        $(const _: () = { use $($module)::+::{$($name),*}; };)*
    };
}

macro_rules! members {
    ($($($owner:ident)::+: $($name:ident)*;)*) => {
        $(const _: fn() = || { use $($owner)::+ as Owner; $(let _ = Owner::$name;)* };)*
    };
}

macro_rules! variants {
    ($($($owner:ident)::+: $($name:ident)*;)*) => {
        $(const _: fn($($owner)::+) = |value| {
            use $($owner)::+ as Owner;
            match value { $(Owner::$name { .. } => {})* }
        };)*
    };
}

macro_rules! all_fields {
    ($($($owner:ident)::+: $($name:ident)*;)*) => {
        $(const _: fn() = || { let _ = |$($owner)::+ { $($name: _),* }| (); };)*
    };
}

macro_rules! some_fields {
    ($($($owner:ident)::+: $($name:ident)*;)*) => {
        $(const _: fn() = || { let _ = |$($owner)::+ { $($name: _,)* .. }| (); };)*
    };
}

items! {
    lapse_broker: Broker Consumer DeadLetter DeadLetters Destination Error Failure Handler Names
        Outbound Pauses Publisher QueueState Received Retries consuming;
    lapse_broker::trace: current;
    lapse_eraser: Eraser Error Pace Rulebook Waiting;
    lapse_eraser::access: disable restore;
    lapse_eraser::audit: Finding Options oldest past_period run;
    lapse_eraser::catalog: read read_in_full;
    lapse_eraser::dry_run: DryRun Forecast;
    lapse_eraser::explain: Explanation Rule row;
    lapse_eraser::guard: Repair install repairs;
    lapse_eraser::preview: exposures;
    lapse_eraser::reapply: Effect record;
    lapse_eraser::remnants: Kept of;
    lapse_eraser::request: any;
    lapse_events: Actor Event Id Identity Incoming MAX_BODY_BYTES Message Outgoing Role Salvage Scope
        Structured Subject SubjectKind Target Unreadable Worker parse_json schemas;
    lapse_events::incoming: AccountDeletionCancelled AccountDeletionRequested DataDeletionRequested
        EmergencyDeletionRequested ErasureRequested HoldApplied HoldReleased Incoming MemberRemoved
        OverrideKind ParticipantConfirmed PolicyAcknowledged RetentionChanged RetentionOverridden
        RetentionOverrideWithdrawn TimerFired WorkspaceDeleted WorkspaceRestored;
    lapse_events::outgoing: AccountDeletionScheduled AccountErased AccountReinstated Counts
        DataDeleted ErasureDeferred ErasureOverdue HoldConfirmed HoldLifted JobCompleted JobFailed
        Notice NotificationRequested Origin Outgoing ParticipantErasureRequested PolicyChanged
        RequestRefused RetentionConfirmed WorkspaceDeletionScheduled WorkspaceErased
        WorkspaceReinstated;
    lapse_ledger: DbError Fault Ledger Patience Result Tx;
    lapse_ledger::acknowledgements: of_version record;
    lapse_ledger::backlog: Backlog changes_by_day read waiting_runs;
    lapse_ledger::barrier: Barrier Clearance pass;
    lapse_ledger::blockers: Blocker await_event close of_message open record resolve stop_everything;
    lapse_ledger::erasures: Outcome Selection begin conclude next next_erased next_to_sweep order
        requests_traces under_way without_shell;
    lapse_ledger::evidence: Anchor Fact Verdict has_unchained head note note_all record seal verify;
    lapse_ledger::export: Blocker Hold Order Record Request Setting Subject read;
    lapse_ledger::fence: evict_frozen exclusive outwait_application shared;
    lapse_ledger::handover: begin mark_overdue resume_ready waiting;
    lapse_ledger::holds: Application Hold Listed Targets apply find list naming release shapes;
    lapse_ledger::inbox: Arrival Heard history record refuse;
    lapse_ledger::migrate: require_current run;
    lapse_ledger::notices: find give mailed;
    lapse_ledger::objects: Entry Listed any claim credit dismiss expand forget list next next_try
        of_run postpone;
    lapse_ledger::outbox: Command Entry has_work oldest publish remove;
    lapse_ledger::overrides: Order Terms find list save shapes;
    lapse_ledger::participants: Confirmation ask confirm enlist next_ask of_subject;
    lapse_ledger::pause: Pause begin current end;
    lapse_ledger::policies: Version current history source store store_marked version;
    lapse_ledger::pressure: Pressure read;
    lapse_ledger::pruning: may_be_forgotten prune;
    lapse_ledger::requests: Filter Listed Part Reach Request confirm find follow list open overdue
        resume resume_cleared unfinished;
    lapse_ledger::runs: Listed Turn Work count counts create fail history of_timer renew_flags
        resume_erasures revive take wake;
    lapse_ledger::schedule: Standing fired lock;
    lapse_ledger::settings: Choice choose chosen;
    lapse_ledger::subjects: Disabled Record State SubjectId Wish any_open forget_disabled hear
        is_going lock predates_owner schedule start_over;
    lapse_ledger::tally: Tally add of_subject;
    lapse_planner: Action Branch Demand Disabling Exposure Function Guard HoldShape Holds Inspection
        Key Model Plan Probe Query Question Relation Remnant Step Task Terms Trigger draft restore_sql;
    lapse_planner::catalog: Catalog Column ForeignKey Store Table;
    lapse_policy: ClockUnit Columns Constant Dataset Fields Grant Holds Job KeyPath KeyTemplate Ledger
        Lifetime Link Mail Members OnDelete Participant Period Policy Problem Refusal Retention
        Rewrite Rights Root Schedule Sessions Setting Severity Source Subjects Template printable
        schema;
    lapse_stores: Connection Listing ObjectStore Owner Redis StoreError Stores Version;
    lapse_workers: Scheduling WrongCall finish printable_json scheduler_main serve serve_with
        worker_main;
    lapse_workers::mail: problems;
    lapse_workers::notices: look_up tell_all_workspaces;
    lapse_workers::settings: HELP broker database optional optional_database;
    lapse_workers::status: Job Status jobs;
}

members! {
    lapse_broker::Broker: dead_letters declare new queue_states reach;
    lapse_broker::DeadLetter: for_replay message remove;
    lapse_broker::DeadLetters: close left next_page;
    lapse_broker::Names: check incoming_exchange namespace new outgoing_exchange queue;
    lapse_broker::Outbound: new start_span;
    lapse_broker::Pauses: next_pause;
    lapse_broker::Publisher: close new publish;
    lapse_eraser::Eraser: end_access new revoke with_pace with_stores work_on;
    lapse_eraser::Pace: FULL GENTLE;
    lapse_eraser::Rulebook: existing has_flags key load model model_near new people plan root;
    lapse_eraser::Waiting: cause;
    lapse_eraser::dry_run::DryRun: erase new ordered_tasks statements task;
    lapse_events::Event: read stated_time time;
    lapse_events::Id: as_str;
    lapse_events::Incoming: actor event_type reference subject;
    lapse_events::Message: trace_field;
    lapse_events::Outgoing: event_type;
    lapse_events::Role: as_str is_tenant;
    lapse_events::Salvage: of;
    lapse_events::Scope: dataset ids narrowed_to subject target;
    lapse_events::Subject: id parts;
    lapse_events::SubjectKind: ALL as_str;
    lapse_events::Worker: ALL as_str event_types for_type named with_queues;
    lapse_events::incoming::Incoming: actor event_type reference subject;
    lapse_events::incoming::OverrideKind: as_str;
    lapse_events::outgoing::Outgoing: event_type;
    lapse_ledger::Ledger: apart begin new outbox_written reach;
    lapse_ledger::Tx: commit commit_lazily now only_read;
    lapse_ledger::barrier::Barrier: clear new;
    lapse_ledger::barrier::Clearance: is_fresh;
    lapse_ledger::export::Blocker: merge;
    lapse_ledger::export::Hold: merge;
    lapse_ledger::export::Order: merge;
    lapse_ledger::export::Request: merge;
    lapse_ledger::export::Setting: merge;
    lapse_ledger::export::Subject: merge;
    lapse_ledger::holds::Hold: is_in_force;
    lapse_ledger::overrides::Order: is_in_force;
    lapse_ledger::requests::Request: await_confirmation complete defer;
    lapse_ledger::runs::Turn: complete count park save sleep;
    lapse_planner::Holds: disregarded has_delete_order lifted new under;
    lapse_planner::Key: canonical existing_sql is_same_column of table;
    lapse_planner::Model: addresses_sql admins_sql advice bind bind_around_faults demand departure
        disabling expiring_above explain_sql exposures fault_near first_fault guards is_newer_sql
        members_sql named_keys_sql obstacle_to_order oldest_sql orphans owners_sql probes problems
        remnants workspace_name_sql workspaces_sql;
    lapse_planner::Plan: apply_sql apply_to_pages_sql apply_to_subjects_sql branches candidates_sql
        census_sql child_links count_sql dataset expired_partitions_sql find_expired_sql
        find_parents_sql find_sql forget_flags_sql has_expiring_parents is_flagging is_revocation
        is_sweep known_foreign_keys links_sql lock_sql locks_first new pages question_sql
        queues_objects reports sets_off_hooks shells_sql spared_sql steps subjects takes_pages
        takes_subjects top top_sql undated;
    lapse_planner::Step: action;
    lapse_planner::Task: of_job;
    lapse_planner::Trigger: create_sql is_per_row;
    lapse_planner::catalog::Catalog: samples table;
    lapse_planner::catalog::Table: column label sql;
    lapse_policy::Dataset: table_name;
    lapse_policy::Job: may_start;
    lapse_policy::KeyPath: dataset top;
    lapse_policy::OnDelete: owns;
    lapse_policy::Period: after before fewest_seconds is_always_shorter_than is_calendar;
    lapse_policy::Policy: has_objects kind_of may_acknowledge may_apply_hold may_change_settings
        may_delete_from may_delete_in_an_emergency may_erase_at_once may_override may_release_hold
        may_remove_members participants_for period root warnings;
    lapse_policy::Problem: dataset is_error;
    lapse_policy::Root: SLASH prefix_of;
    lapse_policy::Schedule: latest_slot next_slot;
    lapse_policy::Sessions: names;
    lapse_policy::Setting: choose;
    lapse_policy::Source: decode new parse read report text;
    lapse_policy::Subjects: kind;
    lapse_stores::Connection: revoke;
    lapse_stores::ObjectStore: check list new remove versions;
    lapse_stores::Owner: is_told_apart_by;
    lapse_stores::Redis: connect new;
    lapse_workers::status::Job: has_failed;
    lapse_workers::status::Status: read;
}

variants! {
    lapse_broker::Destination: Incoming Outgoing Worker;
    lapse_broker::Error: Rejected Missing Conflict Unavailable;
    lapse_broker::Failure: Unreadable Transient Outage;
    lapse_eraser::Error: Database NoPolicy Drift RowsStay NotRevocation;
    lapse_eraser::Waiting: NextTurn HoldsWorker Blocker Pause Lock Redis Replica;
    lapse_eraser::reapply::Effect: None Protected Erasing Scheduled Reinstated Reopened Doubtful;
    lapse_events::Incoming: AccountDeletionRequested AccountDeletionCancelled ErasureRequested
        DataDeletionRequested EmergencyDeletionRequested ParticipantConfirmed WorkspaceDeleted
        WorkspaceRestored MemberRemoved PolicyAcknowledged HoldApplied HoldReleased RetentionChanged
        RetentionOverridden RetentionOverrideWithdrawn TimerFired;
    lapse_events::Outgoing: AccountDeletionScheduled AccountReinstated AccountErased
        WorkspaceDeletionScheduled WorkspaceReinstated WorkspaceErased DataDeleted ErasureDeferred
        ErasureOverdue ParticipantErasureRequested HoldConfirmed HoldLifted RetentionConfirmed
        RequestRefused JobCompleted JobFailed NotificationRequested PolicyChanged;
    lapse_events::Role: User CompanyAdmin PlatformAdmin SuperAdmin Legal;
    lapse_events::Scope: Subject Rows;
    lapse_events::Subject: AccountId WorkspaceId HoldId OverrideId Participant Job Dataset;
    lapse_events::SubjectKind: Account Workspace;
    lapse_events::Target: Subject Dataset;
    lapse_events::Worker: Accounts Workspaces Holds Timers Notifier;
    lapse_events::incoming::Incoming: AccountDeletionRequested AccountDeletionCancelled
        ErasureRequested DataDeletionRequested EmergencyDeletionRequested ParticipantConfirmed
        WorkspaceDeleted WorkspaceRestored MemberRemoved PolicyAcknowledged HoldApplied HoldReleased
        RetentionChanged RetentionOverridden RetentionOverrideWithdrawn TimerFired;
    lapse_events::incoming::OverrideKind: KeepAtLeast DeleteAfter;
    lapse_events::outgoing::Notice: PolicyChanged DeletionScheduled HoldApplied HoldLifted;
    lapse_events::outgoing::Outgoing: AccountDeletionScheduled AccountReinstated AccountErased
        WorkspaceDeletionScheduled WorkspaceReinstated WorkspaceErased DataDeleted ErasureDeferred
        ErasureOverdue ParticipantErasureRequested HoldConfirmed HoldLifted RetentionConfirmed
        RequestRefused JobCompleted JobFailed NotificationRequested PolicyChanged;
    lapse_ledger::Fault: Outage Rejected Contention Timeout Other;
    lapse_ledger::Patience: Short Long;
    lapse_ledger::evidence::Fact: Policy Hold Order Setting Request Cancellation Run Erasure;
    lapse_ledger::export::Record: Start Hold Blocker Override Setting Subject Request End;
    lapse_ledger::inbox::Arrival: First Duplicate IdReused;
    lapse_ledger::outbox::Command: PassMarker ContinueRun SendMail;
    lapse_ledger::requests::Reach: Rows Departure;
    lapse_ledger::runs::Work: Job Resume Revoke Erase Request Flag Objects Remind;
    lapse_ledger::subjects::State: Active Scheduled Erasing Deferred Erased;
    lapse_ledger::subjects::Wish: Request Cancel;
    lapse_planner::Action: Delete Anonymize Detach Disable Flag Unflag;
    lapse_planner::Query: IsDue IsDueForAnonymizing IsAnonymized IsKeptAlive Yields IsProtected
        IsCovered IsFlagged IsPastOrder HasClock MeetsExpireIf GoesWith GoesAtErasure Subjects Lineage;
    lapse_planner::Question: AnyWithin AnyOutside AnyRetained AnyPastFloor Kept;
    lapse_planner::Relation: Follows Loses Stays;
    lapse_planner::Task: Anonymize Expire Erase Revoke Sweep SweepLate Request Flag;
    lapse_policy::ClockUnit: Seconds Milliseconds;
    lapse_policy::Constant: Boolean Integer Float Text;
    lapse_policy::Grant: Anyones Within;
    lapse_policy::OnDelete: Delete Anonymize Detach Keep;
    lapse_policy::Period: Seconds Months;
    lapse_policy::Retention: Fixed Setting;
    lapse_policy::Rewrite: Null Value Template Paths;
    lapse_policy::Severity: Error Warning;
    lapse_policy::Subjects: Accounts Workspaces;
    lapse_workers::Scheduling: Own Elsewhere;
}

all_fields! {
    lapse_broker::QueueState: queue ready retrying dead consumers;
    lapse_broker::Retries: count first_delay;
    lapse_eraser::Pace: lanes batch_time rest most_rows_per_second most_replica_lag_bytes;
    lapse_eraser::audit::Finding: kind place count detail;
    lapse_eraser::audit::Options: is_strict sample;
    lapse_eraser::dry_run::Forecast: counts kept;
    lapse_eraser::explain::Explanation: rules kept_by is_held;
    lapse_eraser::explain::Rule: fate due_at rule job;
    lapse_eraser::guard::Repair: dataset fault is_fault sql;
    lapse_eraser::remnants::Kept: dataset rows reason why until;
    lapse_events::Actor: id role workspace_id;
    lapse_events::Identity: source id;
    lapse_events::Message: routing_key body headers message_id app_id timestamp;
    lapse_events::Salvage: identity event_type scope override_id;
    lapse_events::incoming::AccountDeletionCancelled: account_id actor;
    lapse_events::incoming::AccountDeletionRequested: account_id actor;
    lapse_events::incoming::DataDeletionRequested: scope columns actor;
    lapse_events::incoming::EmergencyDeletionRequested: scope reference actor;
    lapse_events::incoming::ErasureRequested: account_id reference actor;
    lapse_events::incoming::HoldApplied: hold_id scope reason notify actor;
    lapse_events::incoming::HoldReleased: hold_id approved_by actor;
    lapse_events::incoming::MemberRemoved: workspace_id account_id actor;
    lapse_events::incoming::ParticipantConfirmed: participant request_id actor;
    lapse_events::incoming::PolicyAcknowledged: workspace_id version actor;
    lapse_events::incoming::RetentionChanged: workspace_id setting period actor;
    lapse_events::incoming::RetentionOverridden: override_id scope kind period reference actor;
    lapse_events::incoming::RetentionOverrideWithdrawn: override_id actor;
    lapse_events::incoming::TimerFired: job namespace actor;
    lapse_events::incoming::WorkspaceDeleted: workspace_id actor;
    lapse_events::incoming::WorkspaceRestored: workspace_id actor;
    lapse_events::outgoing::AccountDeletionScheduled: account_id erase_after;
    lapse_events::outgoing::AccountErased: account_id policy_version;
    lapse_events::outgoing::AccountReinstated: account_id;
    lapse_events::outgoing::Counts: deleted anonymized detached;
    lapse_events::outgoing::DataDeleted: subject request policy_version total datasets kept;
    lapse_events::outgoing::ErasureDeferred: subject request;
    lapse_events::outgoing::ErasureOverdue: subject unconfirmed;
    lapse_events::outgoing::HoldConfirmed: hold_id warnings;
    lapse_events::outgoing::HoldLifted: hold_id;
    lapse_events::outgoing::JobCompleted: job run_id policy_version total datasets files_waiting;
    lapse_events::outgoing::JobFailed: job run_id reason;
    lapse_events::outgoing::NotificationRequested: subject notice;
    lapse_events::outgoing::Origin: request_id event_type event_source event_id member;
    lapse_events::outgoing::ParticipantErasureRequested: participant request_id subject attempt;
    lapse_events::outgoing::PolicyChanged: version material;
    lapse_events::outgoing::RequestRefused: subject event_type event_source event_id reason;
    lapse_events::outgoing::RetentionConfirmed: subject setting period effective_at withdrawn warnings;
    lapse_events::outgoing::WorkspaceDeletionScheduled: workspace_id erase_after;
    lapse_events::outgoing::WorkspaceErased: workspace_id policy_version;
    lapse_events::outgoing::WorkspaceReinstated: workspace_id;
    lapse_ledger::backlog::Backlog: outbox outbox_lag_seconds scheduled_erasures open_erasures
        deferred unconfirmed_requests objects failing_objects;
    lapse_ledger::blockers::Blocker: id created_at routing_key source event_id is_narrowed reason;
    lapse_ledger::erasures::Outcome: erased shells deferred waiting;
    lapse_ledger::erasures::Selection: kind as_of only_interrupted;
    lapse_ledger::evidence::Anchor: position hash;
    lapse_ledger::evidence::Verdict: head faults;
    lapse_ledger::holds::Application: targets reason notify time;
    lapse_ledger::holds::Hold: scope notify applied_at released_at;
    lapse_ledger::holds::Listed: hold_id in_force scope reason notify applied_at released_at;
    lapse_ledger::holds::Targets: dataset narrowed_to ids;
    lapse_ledger::inbox::Heard: received_at event_type actor_id actor_role refusal;
    lapse_ledger::objects::Entry: id key is_prefix listed_to;
    lapse_ledger::objects::Listed: id queued_at is_prefix is_held attempts last_error;
    lapse_ledger::overrides::Order: override_id terms reference ordered_at withdrawn_at;
    lapse_ledger::overrides::Terms: kind period scope;
    lapse_ledger::participants::Confirmation: participant confirmed_at;
    lapse_ledger::pause::Pause: since reason;
    lapse_ledger::policies::Version: version created_at material summary;
    lapse_ledger::pressure::Pressure: replica_lag_bytes has_lock_waits;
    lapse_ledger::requests::Filter: id states limit;
    lapse_ledger::requests::Listed: id state event_type source event_id subject actor_id actor_role
        reference time received_at due_at finished_at detail reach;
    lapse_ledger::requests::Part: dataset within;
    lapse_ledger::runs::Listed: run_id job state detail started_at finished_at policy_version total
        datasets;
    lapse_ledger::schedule::Standing: job slot unheard may_be_lost is_running;
    lapse_ledger::settings::Choice: setting workspace time period default shortening_delay;
    lapse_ledger::subjects::Disabled: column earlier written;
    lapse_ledger::subjects::Record: state erase_after disabled has_shell erased_at;
    lapse_ledger::subjects::SubjectId: kind id;
    lapse_ledger::tally::Tally: state erase_after erased_at policy_version has_shell is_counted
        files_removed files_waiting files_dismissed counts;
    lapse_planner::Branch: dataset relation sql doubt_sql;
    lapse_planner::Disabling: columns read_sql write_sql;
    lapse_planner::Exposure: dataset fate sql;
    lapse_planner::Function: name body create_sql;
    lapse_planner::Guard: dataset table functions triggers;
    lapse_planner::HoldShape: dataset narrowed_to;
    lapse_planner::Inspection: place sql;
    lapse_planner::Probe: at sql fix if_empty;
    lapse_planner::Remnant: dataset sql;
    lapse_planner::Terms: settings keep_orders delete_orders;
    lapse_planner::catalog::Catalog: search_path tables foreign_keys materialized_views;
    lapse_planner::catalog::Column: name declared_type base_type max_chars not_null generated;
    lapse_planner::catalog::ForeignKey: oid name child parent pairs is_total cascades sets_null;
    lapse_planner::catalog::Store: name indexes;
    lapse_planner::catalog::Table: oid schema name columns primary_key unique unique_in_part
        partitions pages stores delete_hooks may_select may_update may_delete may_trigger hides_rows;
    lapse_policy::Dataset: table key links workspace_via account_via created clock clock_unit
        delete_after anonymize_after expire_if delete_only_anonymized drop_partitions keep_at_least
        immutable anonymize revoke hold_flag deletable_by emergency clearable files;
    lapse_policy::Fields: account_id workspace_id;
    lapse_policy::Holds: applied_by released_by released_with_approval_by;
    lapse_policy::Job: schedule anonymize delete sweep erase started_by;
    lapse_policy::Ledger: keep_for;
    lapse_policy::Link: column to references path when ignore_case ghost on_delete on_leave;
    lapse_policy::Mail: from product contact address name workspace_name;
    lapse_policy::Members: dataset admin_if disable;
    lapse_policy::Participant: erases remind_after;
    lapse_policy::Policy: format guard ignore account workspace holds rights members mail redis
        participants ledger settings datasets jobs;
    lapse_policy::Rights: regulatory_erasure emergency_deletion override_retention change_settings
        remove_members;
    lapse_policy::Root: dataset grace disable deletable_by prefix deadline;
    lapse_policy::Sessions: pattern fields index key dataset;
    lapse_policy::Setting: default min max shortening_delay;
    lapse_policy::Template: before after;
    lapse_stores::Listing: keys has_more;
    lapse_stores::Owner: account workspace;
    lapse_stores::Stores: objects redis;
    lapse_workers::status::Job: job schedule next_slot last_run late_seconds;
    lapse_workers::status::Status: policy_version pause blockers jobs backlog overdue waiting;
}

some_fields! {
    lapse_broker::Broker: names;
    lapse_broker::DeadLetter: worker received reason attempts failed_at;
    lapse_broker::Received: message is_command;
    lapse_eraser::Rulebook: version policy catalog;
    lapse_eraser::dry_run::DryRun: datasets;
    lapse_events::Event: identity data;
    lapse_ledger::DbError: fault;
    lapse_ledger::export::Blocker: scope;
    lapse_ledger::export::Hold: hold_id scope;
    lapse_ledger::export::Order: override_id terms;
    lapse_ledger::export::Request: reach;
    lapse_ledger::export::Subject: subject state erased_at known_until;
    lapse_ledger::outbox::Entry: id event_type worker data traceparent created_at;
    lapse_ledger::requests::Request: id time reach ended_access confirmed_at;
    lapse_ledger::runs::Turn: id work started_at checkpoint chunk policy_version;
    lapse_planner::Trigger: name columns;
    lapse_policy::Problem: severity message fix;
    lapse_stores::Version: key;
}

/// These have type parameters, and so are named by hand.
async fn generic_members<H: lapse_broker::Handler>(
    (rulebook, tx): (&lapse_eraser::Rulebook, &mut lapse_ledger::Tx),
    (template, actor): (lapse_policy::KeyTemplate, lapse_events::Actor),
    event: lapse_events::Structured<'_, u8>,
) {
    use lapse_broker::Consumer;
    use lapse_events::{Id, Structured, SubjectKind, Unreadable};
    use lapse_policy::{KeyPath, Problem};

    let _ = Consumer::<H>::run;
    let _ = |Consumer::<H> {
                 broker: _,
                 publisher: _,
                 worker: _,
                 prefetch: _,
                 retries: _,
                 handler: _,
             }| ();
    let Structured { id: _, source: _, event_type: _, time: _, data: _ } = event;
    let _ = rulebook.model_of([""]).map(|model| model.fault_in([""].into_iter()));
    let _ = rulebook.policy.may_delete(SubjectKind::Account, &actor, |_| true);
    let _ = Problem::error(KeyPath::default().join(0), "").fix("");
    let _ = Problem::warning(KeyPath::default(), "").suggest("", [""]);
    let _ = (template.fill(str::to_owned), event.to_json(), Unreadable::new(""), Id::new(""));
    let _ = (SubjectKind::Account.named(""), tx.aside(async |_| ()).await);
}

#[test]
fn the_released_statements_keep_their_parameters_numbers() {
    use lapse_planner::catalog::{Catalog, Column, Table};
    use lapse_planner::{Holds, Model, Plan, Task};

    let (name, declared_type, base_type) = ("id".to_owned(), "text".to_owned(), "text".to_owned());
    let id = Column {
        name,
        declared_type,
        base_type,
        max_chars: None,
        not_null: true,
        generated: false,
    };
    let users = Table {
        schema: "app".into(),
        name: "users".into(),
        columns: vec![id],
        primary_key: vec!["id".into()],
        may_select: true,
        may_update: true,
        may_delete: true,
        ..Table::default()
    };
    let catalog =
        Catalog { search_path: vec!["app".into()], tables: vec![users], ..Catalog::default() };
    let policy =
        "format = 1\naccount = { dataset = 'users', grace = '1 day' }\ndatasets.users = {}";
    let model = Model::bind(&lapse_policy::Source::new(policy).parse().unwrap(), &catalog).unwrap();
    let plan = Plan::new(&model, &Task::Erase(lapse_events::SubjectKind::Account)).unwrap();
    let (step, holds) = (&plan.steps()[0], Holds::disregarded(&model));

    let sql = plan.find_sql(step, &holds) + &plan.apply_sql(step, &holds);

    for part in ["ANY($2::text[]", "ctid = ANY($4)", "ctid > $6", "ctid <= $7", "FIRST $8 ROWS"] {
        assert!(sql.contains(part), "{part} is not in {sql}");
    }
}

asyncapi: 3.0.0
info:
  title: Lapse
  version: 0.3.0
  description: The events that Lapse takes and gives. Each routing key is its event's type. Some events have a second, narrower key, as docs/events.md describes.
defaultContentType: application/cloudevents+json
channels:
  account.deletion_requested:
    address: account.deletion_requested
    bindings: { $ref: '#/components/channelBindings/incoming' }
    messages: { account.deletion_requested: { payload: { $ref: events/account.deletion_requested.json } } }
  erasure.requested:
    address: erasure.requested
    bindings: { $ref: '#/components/channelBindings/incoming' }
    messages: { erasure.requested: { payload: { $ref: events/erasure.requested.json } } }
  data.deletion_requested:
    address: data.deletion_requested
    bindings: { $ref: '#/components/channelBindings/incoming' }
    messages: { data.deletion_requested: { payload: { $ref: events/data.deletion_requested.json } } }
  emergency.deletion_requested:
    address: emergency.deletion_requested
    bindings: { $ref: '#/components/channelBindings/incoming' }
    messages: { emergency.deletion_requested: { payload: { $ref: events/emergency.deletion_requested.json } } }
  participant.confirmed:
    address: participant.confirmed
    bindings: { $ref: '#/components/channelBindings/incoming' }
    messages: { participant.confirmed: { payload: { $ref: events/participant.confirmed.json } } }
  workspace.deleted:
    address: workspace.deleted
    bindings: { $ref: '#/components/channelBindings/incoming' }
    messages: { workspace.deleted: { payload: { $ref: events/workspace.deleted.json } } }
  member.removed:
    address: member.removed
    bindings: { $ref: '#/components/channelBindings/incoming' }
    messages: { member.removed: { payload: { $ref: events/member.removed.json } } }
  policy.acknowledged:
    address: policy.acknowledged
    bindings: { $ref: '#/components/channelBindings/incoming' }
    messages: { policy.acknowledged: { payload: { $ref: events/policy.acknowledged.json } } }
  hold.applied:
    address: hold.applied
    bindings: { $ref: '#/components/channelBindings/incoming' }
    messages: { hold.applied: { payload: { $ref: events/hold.applied.json } } }
  hold.released:
    address: hold.released
    bindings: { $ref: '#/components/channelBindings/incoming' }
    messages: { hold.released: { payload: { $ref: events/hold.released.json } } }
  account.deletion_cancelled:
    address: account.deletion_cancelled
    bindings: { $ref: '#/components/channelBindings/incoming' }
    messages: { account.deletion_cancelled: { payload: { $ref: events/account.deletion_cancelled.json } } }
  workspace.restored:
    address: workspace.restored
    bindings: { $ref: '#/components/channelBindings/incoming' }
    messages: { workspace.restored: { payload: { $ref: events/workspace.restored.json } } }
  retention.changed:
    address: retention.changed
    bindings: { $ref: '#/components/channelBindings/incoming' }
    messages: { retention.changed: { payload: { $ref: events/retention.changed.json } } }
  retention.overridden:
    address: retention.overridden
    bindings: { $ref: '#/components/channelBindings/incoming' }
    messages: { retention.overridden: { payload: { $ref: events/retention.overridden.json } } }
  retention.override_withdrawn:
    address: retention.override_withdrawn
    bindings: { $ref: '#/components/channelBindings/incoming' }
    messages: { retention.override_withdrawn: { payload: { $ref: events/retention.override_withdrawn.json } } }
  timer.fired:
    address: timer.fired
    bindings: { $ref: '#/components/channelBindings/incoming' }
    messages: { timer.fired: { payload: { $ref: events/timer.fired.json } } }
  account.deletion_scheduled:
    address: account.deletion_scheduled
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { account.deletion_scheduled: { payload: { $ref: events/account.deletion_scheduled.json } } }
  account.erased:
    address: account.erased
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { account.erased: { payload: { $ref: events/account.erased.json } } }
  account.reinstated:
    address: account.reinstated
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { account.reinstated: { payload: { $ref: events/account.reinstated.json } } }
  brake.applied:
    address: brake.applied
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { brake.applied: { payload: { $ref: events/brake.applied.json } } }
  data.deleted:
    address: data.deleted
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { data.deleted: { payload: { $ref: events/data.deleted.json } } }
  erasure.deferred:
    address: erasure.deferred
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { erasure.deferred: { payload: { $ref: events/erasure.deferred.json } } }
  erasure.overdue:
    address: erasure.overdue
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { erasure.overdue: { payload: { $ref: events/erasure.overdue.json } } }
  erasure.stopped:
    address: erasure.stopped
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { erasure.stopped: { payload: { $ref: events/erasure.stopped.json } } }
  event.accepted:
    address: event.accepted
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { event.accepted: { payload: { $ref: events/event.accepted.json } } }
  event.rejected:
    address: event.rejected
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { event.rejected: { payload: { $ref: events/event.rejected.json } } }
  hold.confirmed:
    address: hold.confirmed
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { hold.confirmed: { payload: { $ref: events/hold.confirmed.json } } }
  hold.lifted:
    address: hold.lifted
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { hold.lifted: { payload: { $ref: events/hold.lifted.json } } }
  job.completed:
    address: job.completed
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { job.completed: { payload: { $ref: events/job.completed.json } } }
  job.failed:
    address: job.failed
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { job.failed: { payload: { $ref: events/job.failed.json } } }
  notification.requested:
    address: notification.requested
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { notification.requested: { payload: { $ref: events/notification.requested.json } } }
  participant.erasure_requested:
    address: participant.erasure_requested
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { participant.erasure_requested: { payload: { $ref: events/participant.erasure_requested.json } } }
  policy.changed:
    address: policy.changed
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { policy.changed: { payload: { $ref: events/policy.changed.json } } }
  request.refused:
    address: request.refused
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { request.refused: { payload: { $ref: events/request.refused.json } } }
  retention.confirmed:
    address: retention.confirmed
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { retention.confirmed: { payload: { $ref: events/retention.confirmed.json } } }
  workspace.deletion_scheduled:
    address: workspace.deletion_scheduled
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { workspace.deletion_scheduled: { payload: { $ref: events/workspace.deletion_scheduled.json } } }
  workspace.erased:
    address: workspace.erased
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { workspace.erased: { payload: { $ref: events/workspace.erased.json } } }
  workspace.reinstated:
    address: workspace.reinstated
    bindings: { $ref: '#/components/channelBindings/outgoing' }
    messages: { workspace.reinstated: { payload: { $ref: events/workspace.reinstated.json } } }
operations:
  account.deletion_requested: { action: receive, channel: { $ref: '#/channels/account.deletion_requested' } }
  erasure.requested: { action: receive, channel: { $ref: '#/channels/erasure.requested' } }
  data.deletion_requested: { action: receive, channel: { $ref: '#/channels/data.deletion_requested' } }
  emergency.deletion_requested: { action: receive, channel: { $ref: '#/channels/emergency.deletion_requested' } }
  participant.confirmed: { action: receive, channel: { $ref: '#/channels/participant.confirmed' } }
  workspace.deleted: { action: receive, channel: { $ref: '#/channels/workspace.deleted' } }
  member.removed: { action: receive, channel: { $ref: '#/channels/member.removed' } }
  policy.acknowledged: { action: receive, channel: { $ref: '#/channels/policy.acknowledged' } }
  hold.applied: { action: receive, channel: { $ref: '#/channels/hold.applied' } }
  hold.released: { action: receive, channel: { $ref: '#/channels/hold.released' } }
  account.deletion_cancelled: { action: receive, channel: { $ref: '#/channels/account.deletion_cancelled' } }
  workspace.restored: { action: receive, channel: { $ref: '#/channels/workspace.restored' } }
  retention.changed: { action: receive, channel: { $ref: '#/channels/retention.changed' } }
  retention.overridden: { action: receive, channel: { $ref: '#/channels/retention.overridden' } }
  retention.override_withdrawn: { action: receive, channel: { $ref: '#/channels/retention.override_withdrawn' } }
  timer.fired: { action: receive, channel: { $ref: '#/channels/timer.fired' } }
  account.deletion_scheduled: { action: send, channel: { $ref: '#/channels/account.deletion_scheduled' } }
  account.erased: { action: send, channel: { $ref: '#/channels/account.erased' } }
  account.reinstated: { action: send, channel: { $ref: '#/channels/account.reinstated' } }
  brake.applied: { action: send, channel: { $ref: '#/channels/brake.applied' } }
  data.deleted: { action: send, channel: { $ref: '#/channels/data.deleted' } }
  erasure.deferred: { action: send, channel: { $ref: '#/channels/erasure.deferred' } }
  erasure.overdue: { action: send, channel: { $ref: '#/channels/erasure.overdue' } }
  erasure.stopped: { action: send, channel: { $ref: '#/channels/erasure.stopped' } }
  event.accepted: { action: send, channel: { $ref: '#/channels/event.accepted' } }
  event.rejected: { action: send, channel: { $ref: '#/channels/event.rejected' } }
  hold.confirmed: { action: send, channel: { $ref: '#/channels/hold.confirmed' } }
  hold.lifted: { action: send, channel: { $ref: '#/channels/hold.lifted' } }
  job.completed: { action: send, channel: { $ref: '#/channels/job.completed' } }
  job.failed: { action: send, channel: { $ref: '#/channels/job.failed' } }
  notification.requested: { action: send, channel: { $ref: '#/channels/notification.requested' } }
  participant.erasure_requested: { action: send, channel: { $ref: '#/channels/participant.erasure_requested' } }
  policy.changed: { action: send, channel: { $ref: '#/channels/policy.changed' } }
  request.refused: { action: send, channel: { $ref: '#/channels/request.refused' } }
  retention.confirmed: { action: send, channel: { $ref: '#/channels/retention.confirmed' } }
  workspace.deletion_scheduled: { action: send, channel: { $ref: '#/channels/workspace.deletion_scheduled' } }
  workspace.erased: { action: send, channel: { $ref: '#/channels/workspace.erased' } }
  workspace.reinstated: { action: send, channel: { $ref: '#/channels/workspace.reinstated' } }
components:
  channelBindings:
    incoming:
      amqp: { is: routingKey, exchange: { name: platform.events, type: topic, durable: true } }
    outgoing:
      amqp: { is: routingKey, exchange: { name: lapse.events, type: topic, durable: true } }

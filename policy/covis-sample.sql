-- Made-up rows for covis-schema.sql, dated from today. Users 1 to 4 are in workspace 1, and users 4
-- and 5 in workspace 2; 4 is the admin of the first and 5 of the second. Most tables have one row for
-- each membership, whose id is the user's and then the workspace's: 42 is user 4's in workspace 2.

INSERT INTO workspaces (id, name, created_at)
SELECT n, format('Workspace %s', n), now() - interval '9 years' FROM generate_series(1, 2) n;

INSERT INTO users (id, email, full_name, password_hash, photo_key, preferences, years_of_experience,
                   professional_profile, last_login_at, created_at)
SELECT n, format('user%s@example.com', n), format('User %s', n), md5(n::text), format('users/%s/photo.png', n),
       '{"theme": "dark"}', n * 3, jsonb_build_object('headline', format('User %s, consultant', n)),
       now() - interval '1 day', now() - interval '9 years'
FROM generate_series(1, 5) n;

INSERT INTO memberships (workspace_id, user_id, role, invited_by, created_at)
SELECT *, now() - interval '9 years' FROM (VALUES
    (1, 1, 'user', 4), (1, 2, 'user', 1), (1, 3, 'user', 4), (1, 4, 'company_admin', NULL),
    (2, 4, 'user', 5), (2, 5, 'company_admin', NULL)) member;

CREATE TEMPORARY TABLE member AS
SELECT user_id * 10 + workspace_id AS id, workspace_id, user_id, full_name AS name, email,
       format('192.0.2.%s', user_id)::inet AS ip, false AS held, now() - interval '1 day' AS at
FROM memberships JOIN users ON users.id = user_id;

INSERT INTO login_history SELECT id, user_id, ip, 'A browser', true, held, at FROM member;
INSERT INTO sessions SELECT id, workspace_id, user_id, 'A laptop', now() + interval '60 days', at FROM member;
INSERT INTO session_tokens SELECT id, id, md5('session' || id), at FROM member;
INSERT INTO api_keys SELECT id, workspace_id, user_id, 'A script', md5('key' || id), at FROM member;

-- User 1 has invoices under their floor, and user 5 one that is past it.
INSERT INTO invoices (id, user_id, workspace_id, billed_to, total_cents, issued_at, created_at)
SELECT id, user_id, workspace_id, format('User %s', user_id), 4900, now() - age, now() - age FROM (VALUES
    (11, 1, 1, interval '2 years'), (12, 1, 1, '1 year'), (51, 5, 2, '8 years')
) invoice (id, user_id, workspace_id, age);
INSERT INTO subscriptions SELECT id, id, 'team', NULL, false, created_at FROM workspaces;
INSERT INTO gateway_orders SELECT id, workspace_id, user_id, 'order-' || id, false, issued_at FROM invoices;
INSERT INTO transactions
SELECT id, workspace_id, user_id, id, total_cents, false, issued_at FROM invoices WHERE user_id = 1;
INSERT INTO billing_disputes VALUES (11, 1, 1, 11, 'Charged twice', false, now() - interval '2 years');
INSERT INTO payment_methods SELECT id, user_id, 'token-' || id, 'visa', '4242', held, at FROM member;

-- Each thread has a message from 13 months ago and a recent one.
INSERT INTO chat_threads
SELECT id, workspace_id, user_id, 'Notes of ' || name, held, now() - interval '13 months' FROM member;
INSERT INTO chat_messages (id, thread_id, body, created_at)
SELECT id * 10 + 1, id, 'An old message', created_at FROM chat_threads
UNION ALL
SELECT id * 10 + 2, id, 'A recent message from ' || name, at FROM member;

INSERT INTO files
SELECT id, workspace_id, user_id, name, 'plan.pdf', format('workspaces/%s/files/%s', workspace_id, id), held, at
FROM member;
INSERT INTO ai_outputs SELECT id, workspace_id, user_id, id, name, '{"title": "A proposal"}', held, at FROM member;
INSERT INTO agent_configs SELECT id, workspace_id, user_id, name, '{"tone": "formal"}', held, at FROM member;
INSERT INTO knowledge_entries SELECT id, workspace_id, user_id, id, name, 'Our prices', held, at FROM member;
INSERT INTO linkedin_imports
SELECT id, workspace_id, user_id, jsonb_build_object('name', name, 'email', email), held, at FROM member;
INSERT INTO call_logs SELECT id, workspace_id, user_id, name, 300, held, at FROM member;
INSERT INTO call_recordings
SELECT id, workspace_id, user_id, id, format('workspaces/%s/calls/%s', workspace_id, id), held, at FROM member;

INSERT INTO token_usage_logs SELECT id, workspace_id, user_id, 'output', 1200, held, at FROM member;
INSERT INTO api_call_logs SELECT id, workspace_id, user_id, ip, '/v1/chat', 200, held, at FROM member;
INSERT INTO agent_usage_stats SELECT id, workspace_id, id, 7, held, at FROM member;
INSERT INTO feature_events SELECT id, workspace_id, user_id, md5(name), 'chat', held, at FROM member;
INSERT INTO resource_usage_metrics
SELECT id, id, '{"users": 4, "agents": 2, "storage_mb": 12}', false, now() - interval '1 day' FROM workspaces;
INSERT INTO aggregated_analytics VALUES (now() - interval '9 years', 'chats', 12);

INSERT INTO audit_logs (id, actor_id, workspace_id, actor_email, ip_address, action, details, created_at)
SELECT id, 4, 1, 'user4@example.com', '192.0.2.4', action, '{"by": "User 4", "plan": "team"}', now() - age
FROM (VALUES
    (41, 'workspace.created', interval '25 months'), (42, 'member.invited', '13 months'),
    (43, 'plan.changed', '1 month')
) entry (id, action, age);
INSERT INTO ip_logs SELECT id, user_id, ip, held, at FROM member;
INSERT INTO error_logs SELECT id, workspace_id, user_id, jsonb_build_object('user', email), held, at FROM member;
INSERT INTO server_logs SELECT id, workspace_id, user_id, 'GET /chat by ' || email, held, at FROM member;
INSERT INTO security_incidents VALUES (52, 2, 5, 'A leaked key', false, now() - interval '1 year');
INSERT INTO fraud_investigations VALUES (52, 2, 5, 'Still open', NULL, false, now() - interval '8 years');
INSERT INTO subscription_status_changes VALUES (41, 1, 4, 'trial', 'active', false, now() - interval '1 year');

INSERT INTO support_tickets SELECT id, workspace_id, user_id, 'A question', at, held, at FROM member WHERE user_id > 3;
INSERT INTO ticket_attachments SELECT id, id, 'tickets/' || id, held, at FROM member WHERE user_id > 3;
INSERT INTO feedback SELECT id, workspace_id, user_id, 'Works well', held, at FROM member WHERE user_id > 3;
INSERT INTO email_correspondence
SELECT id, workspace_id, user_id, email, 'Hello', held, at FROM member WHERE user_id > 3;

DROP TABLE member;

-- Rows added later get ids of their own.
SELECT setval(pg_get_serial_sequence(table_name, 'id'), 1000)
FROM information_schema.columns WHERE table_schema = current_schema AND is_identity = 'YES';

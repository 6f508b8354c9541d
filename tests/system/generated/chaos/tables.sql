-- What the application wrote, in the transaction that wrote it, and what the checker saw.
TRUNCATE users CASCADE;
CREATE SCHEMA witness;
CREATE TABLE witness.accounts (id bigint PRIMARY KEY, story text NOT NULL);
CREATE TABLE witness.messages (id bigint PRIMARY KEY, account bigint NOT NULL, is_old boolean NOT NULL);
CREATE INDEX ON witness.messages (account);
CREATE TABLE witness.held (hold_id text PRIMARY KEY, messages bigint[] NOT NULL);
CREATE TABLE witness.violations (what text NOT NULL);

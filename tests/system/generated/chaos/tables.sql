-- What the application wrote, in the transaction that wrote it, and what the checker saw.
TRUNCATE users CASCADE;
CREATE SCHEMA witness;
CREATE TABLE witness.accounts (id bigint PRIMARY KEY, story text NOT NULL);
CREATE TABLE witness.messages (id bigint PRIMARY KEY, account bigint NOT NULL, is_old boolean NOT NULL);
CREATE INDEX ON witness.messages (account);
CREATE TABLE witness.held (hold_id text PRIMARY KEY, messages bigint[] NOT NULL);
-- An old message of each account whose hold waits for a batch to delete that message.
CREATE TABLE witness.bait (
    account  bigint PRIMARY KEY,
    message  bigint NOT NULL,
    -- The broker has confirmed the hold.
    is_held  boolean NOT NULL DEFAULT false,
    -- Whether the hold reached the database while that batch was open. NULL until the batch commits.
    has_met  boolean
);
CREATE TABLE witness.violations (what text NOT NULL, account bigint NOT NULL);

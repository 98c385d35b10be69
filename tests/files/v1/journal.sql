BEGIN TRANSACTION;
CREATE TABLE actions (
	id INTEGER NOT NULL,
	at DOUBLE NOT NULL,
	action VARCHAR(32) NOT NULL,
	subject VARCHAR(255) NOT NULL,
	detail TEXT NOT NULL,
	PRIMARY KEY (id)
);
INSERT INTO "actions" VALUES(1,1800000000.0,'mark','a','moacs-draining');
INSERT INTO "actions" VALUES(2,1800000000.0,'disable','c','moacs: idle; `moacs restore` enables it');
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL,
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('0001');
CREATE TABLE cycles (
	id VARCHAR(32) NOT NULL,
	mode VARCHAR(16) NOT NULL,
	started DOUBLE NOT NULL,
	ended DOUBLE,
	outcome VARCHAR(16) NOT NULL,
	summary TEXT NOT NULL,
	PRIMARY KEY (id)
);
INSERT INTO "cycles" VALUES('00d4c0c2','run',1800000000.0,NULL,'running','Planned 2 migration(s), 2 host(s) to disable, 0 to wake.');
CREATE TABLE holds (
	id INTEGER NOT NULL,
	kind VARCHAR(32) NOT NULL,
	subject VARCHAR(255) NOT NULL,
	other VARCHAR(255) NOT NULL,
	reason TEXT NOT NULL,
	until DOUBLE,
	PRIMARY KEY (id)
);
INSERT INTO "holds" VALUES(1,'server-cooldown','a1','','moved to b',1800043211.0);
INSERT INTO "holds" VALUES(2,'host-quarantine','d','','it did not come back in 15 min',NULL);
CREATE TABLE moves (
	id INTEGER NOT NULL,
	cycle VARCHAR(32) NOT NULL,
	server VARCHAR(255) NOT NULL,
	name VARCHAR(255) NOT NULL,
	source VARCHAR(255) NOT NULL,
	destination VARCHAR(255) NOT NULL,
	purpose VARCHAR(16) NOT NULL,
	after_record INTEGER NOT NULL,
	started DOUBLE NOT NULL,
	deadline DOUBLE NOT NULL,
	ended DOUBLE,
	outcome VARCHAR(16) NOT NULL,
	detail TEXT NOT NULL,
	PRIMARY KEY (id)
);
INSERT INTO "moves" VALUES(1,'00d4c0c2','a1','','a','b','drain',0,1800000000.0,1800000360.0,1800000011.0,'completed','');
INSERT INTO "moves" VALUES(2,'00d4c0c2','a2','','a','b','drain',0,1800000011.0,1800000371.0,NULL,'running','');
CREATE TABLE sleepers (
	host VARCHAR(255) NOT NULL,
	state VARCHAR(16) NOT NULL,
	since DOUBLE NOT NULL,
	heartbeat VARCHAR(64),
	PRIMARY KEY (host)
);
INSERT INTO "sleepers" VALUES('c','asleep',1800000011.0,NULL);
CREATE INDEX ix_cycles_started ON cycles (started);
CREATE INDEX ix_moves_started ON moves (started);
CREATE INDEX ix_actions_at ON actions (at);
CREATE INDEX ix_holds_subject ON holds (subject);
COMMIT;

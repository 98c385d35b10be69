BEGIN TRANSACTION;
CREATE TABLE actions (
	id INTEGER NOT NULL, 
	at DOUBLE NOT NULL, 
	action VARCHAR(32) NOT NULL, 
	subject VARCHAR(255) NOT NULL, 
	detail TEXT NOT NULL, result TEXT, request VARCHAR(64), 
	PRIMARY KEY (id)
);
INSERT INTO "actions" VALUES(1,1800000000.0,'disable','b','moacs: idle; `moacs restore` enables it','completed',NULL);
INSERT INTO "actions" VALUES(2,1800000000.0,'disable','c','moacs: idle; `moacs restore` enables it','completed',NULL);
INSERT INTO "actions" VALUES(3,1800001800.0,'power off','b','it has been idle for the delay','completed',NULL);
INSERT INTO "actions" VALUES(4,1800001800.0,'power off','c','it has been idle for the delay','completed',NULL);
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('0004');
CREATE TABLE approvals (
	id VARCHAR(32) NOT NULL, 
	made DOUBLE NOT NULL, 
	is_approved BOOLEAN NOT NULL, 
	"plan" TEXT NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "approvals" VALUES('a5cd1c5e',1800003600.0,1,'{"version":1,"cloud":null,"migrations":[{"server":"a1","source":"a","destination":"b","waits_for":[]}],"released":["a"],"released_bound":null,"reachable_bound":null,"migrations_bound":null,"optimal":false,"copied_gb":null,"disable":null,"wake":[],"hosts":0,"servers":0,"unmeasured_cpu":0,"unmeasured_memory":0,"saving_watts":0,"solver":"","seed":0,"solver_seconds":0,"blockers":[],"gains":[],"notes":[]}');
CREATE TABLE cloud (
	id INTEGER NOT NULL, 
	name VARCHAR(255) NOT NULL, 
	keystone TEXT NOT NULL, 
	region VARCHAR(255) NOT NULL, 
	PRIMARY KEY (id)
);
CREATE TABLE cycles (
	id VARCHAR(32) NOT NULL, 
	mode VARCHAR(16) NOT NULL, 
	started DOUBLE NOT NULL, 
	ended DOUBLE, 
	outcome VARCHAR(16) NOT NULL, 
	summary TEXT NOT NULL, process VARCHAR(255), 
	PRIMARY KEY (id)
);
INSERT INTO "cycles" VALUES('6f9c92d9','run',1800000000.0,1800000000.0,'done','2 disabled.','controller 1 - - -');
INSERT INTO "cycles" VALUES('27e65082','run',1800003600.0,1800003600.0,'done','Nothing changed.','controller 1 - - -');
CREATE TABLE daemons (
	process VARCHAR(255) NOT NULL, 
	seen DOUBLE NOT NULL, 
	mode VARCHAR(16) NOT NULL, 
	next_cycle DOUBLE, 
	problems TEXT NOT NULL, 
	warnings TEXT NOT NULL, 
	PRIMARY KEY (process)
);
CREATE TABLE holds (
	id INTEGER NOT NULL, 
	kind VARCHAR(32) NOT NULL, 
	subject VARCHAR(255) NOT NULL, 
	other VARCHAR(255) NOT NULL, 
	reason TEXT NOT NULL, 
	until DOUBLE, 
	PRIMARY KEY (id)
);
INSERT INTO "holds" VALUES(2,'power-cycle','b','1800001800','',1800606600.0);
INSERT INTO "holds" VALUES(4,'power-cycle','c','1800001800','',1800606600.0);
CREATE TABLE hours (
	hour INTEGER NOT NULL, 
	hosts INTEGER NOT NULL, 
	hosts_on INTEGER NOT NULL, 
	demand DOUBLE NOT NULL, 
	PRIMARY KEY (hour)
);
INSERT INTO "hours" VALUES(500000,4,4,0.25);
INSERT INTO "hours" VALUES(500001,4,2,0.25);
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
	detail TEXT NOT NULL, ports TEXT, kind VARCHAR(8), project VARCHAR(255), reason TEXT, request VARCHAR(64), 
	PRIMARY KEY (id)
);
CREATE TABLE periods (
	id INTEGER NOT NULL, 
	host VARCHAR(255) NOT NULL, 
	is_off BOOLEAN NOT NULL, 
	started DOUBLE NOT NULL, 
	ended DOUBLE, 
	PRIMARY KEY (id)
);
INSERT INTO "periods" VALUES(1,'b',0,1800000000.0,1800001830.0);
INSERT INTO "periods" VALUES(2,'c',0,1800000000.0,1800001830.0);
INSERT INTO "periods" VALUES(3,'b',1,1800001830.0,NULL);
INSERT INTO "periods" VALUES(4,'c',1,1800001830.0,NULL);
CREATE TABLE requests (
	id VARCHAR(32) NOT NULL, 
	made DOUBLE NOT NULL, 
	state VARCHAR(16) NOT NULL, 
	body TEXT NOT NULL, 
	result TEXT, 
	PRIMARY KEY (id)
);
CREATE TABLE sleepers (
	host VARCHAR(255) NOT NULL, 
	state VARCHAR(16) NOT NULL, 
	since DOUBLE NOT NULL, 
	heartbeat VARCHAR(64), 
	PRIMARY KEY (host)
);
INSERT INTO "sleepers" VALUES('b','off',1800001830.0,'180000180.0');
INSERT INTO "sleepers" VALUES('c','off',1800001830.0,'180000180.0');
CREATE TABLE watts (
	host VARCHAR(255) NOT NULL, 
	watts DOUBLE NOT NULL, 
	is_idle BOOLEAN NOT NULL, 
	at DOUBLE NOT NULL, 
	PRIMARY KEY (host)
);
CREATE INDEX ix_cycles_started ON cycles (started);
CREATE INDEX ix_moves_started ON moves (started);
CREATE INDEX ix_actions_at ON actions (at);
CREATE INDEX ix_holds_subject ON holds (subject);
CREATE INDEX ix_periods_host ON periods (host);
COMMIT;

-- One row for each session and rating group, with cumulative counters. It joins radacct on acctuniqueid.
CREATE TABLE radacct_rating_group (
    acctuniqueid  VARCHAR(32) NOT NULL,
    ratinggroup   INTEGER     NOT NULL,
    inputoctets   BIGINT      NOT NULL,
    outputoctets  BIGINT      NOT NULL,
    inputpackets  BIGINT      NOT NULL,
    outputpackets BIGINT      NOT NULL,
    PRIMARY KEY (acctuniqueid, ratinggroup)
);

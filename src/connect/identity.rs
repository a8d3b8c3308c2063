//! What tells one database from any other, under whatever name it is reached.

use anyhow::Result;
use tokio_postgres::Client;

#[derive(Clone, Debug, PartialEq)]
pub struct Identity {
    /// The system identifier, which a standby and a clone share with their origin. Some hosts keep it to themselves.
    cluster: Option<String>,
    /// When the server started.
    started: String,
    is_standby: bool,
    database: u32,
}

impl Identity {
    pub async fn of(client: &Client) -> Result<Identity> {
        let sql = "select has_function_privilege('pg_control_system()', 'execute'), pg_postmaster_start_time()::text,
                   pg_is_in_recovery(), oid from pg_database where datname = current_database()";
        let row = client.query_one(sql, &[]).await?;
        let mut cluster = None;
        if row.get(0) {
            let sql = "select system_identifier::text from pg_control_system()";
            cluster = Some(client.query_one(sql, &[]).await?.get(0));
        }
        Ok(Identity { cluster, started: row.get(1), is_standby: row.get(2), database: row.get(3) })
    }

    /// Whether what is written to one shows in the other. Two servers that both take writes are two databases, even
    /// if one is a clone of the other.
    pub fn is_same_database(&self, other: &Identity) -> bool {
        let is_same_cluster = self.cluster.is_some() && self.cluster == other.cluster;
        let is_replicated = is_same_cluster && (self.is_standby || other.is_standby);
        self.database == other.database && (self.started == other.started || is_replicated)
    }

    /// What a run stores, to know its source again after a restart of the server.
    pub fn stored(&self) -> String {
        format!("{}/{}", self.cluster.as_ref().unwrap_or(&self.started), self.database)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_standby_is_its_primary_and_a_clone_is_not() {
        let primary =
            Identity { cluster: Some("7".into()), started: "monday".into(), is_standby: false, database: 5 };
        let clone = Identity { started: "friday".into(), ..primary.clone() };
        assert!(!primary.is_same_database(&clone));
        assert!(primary.is_same_database(&Identity { is_standby: true, ..clone }));
        assert!(primary.is_same_database(&Identity { cluster: None, ..primary.clone() }));
        assert!(!primary.is_same_database(&Identity { database: 6, ..primary.clone() }));
    }
}

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer};

use crate::{Id, words};

/// Who asked. The publisher authenticates the actor; Lapse checks what the role may do.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct Actor {
    pub id: Id,
    #[serde(deserialize_with = "Role::in_any_case")]
    pub role: Role,
    /// The workspace that the actor acts in.
    pub workspace_id: Option<Id>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    User,
    CompanyAdmin,
    PlatformAdmin,
    SuperAdmin,
    Legal,
}

impl Role {
    pub const ALL: [Self; 5] =
        [Self::User, Self::CompanyAdmin, Self::PlatformAdmin, Self::SuperAdmin, Self::Legal];

    fn in_any_case<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        words::read(deserializer, &Self::ALL.map(Self::as_str))
    }

    /// Whether the role is a customer's, and so reaches only its own account or workspace.
    pub fn is_tenant(self) -> bool {
        matches!(self, Self::User | Self::CompanyAdmin)
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::User => "user",
            Self::CompanyAdmin => "company_admin",
            Self::PlatformAdmin => "platform_admin",
            Self::SuperAdmin => "super_admin",
            Self::Legal => "legal",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

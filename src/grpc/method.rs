//! The methods of both services.

#[derive(Clone, Copy, Debug)]
pub enum Method {
    Subscribe,
    GetContext,
    OpenContext,
    UpdateContent,
    SelectContent,
    CloseContext,
    ReportSyncError,
    PublishEvent,
    JoinSession,
    LeaveSession,
    ListSessions,
    GetHistory,
    Work,
    FinishTask,
    ReleaseTask,
}

impl Method {
    /// The method that a request's path names, and the audit log's word for it.
    pub fn at(path: &str) -> Option<(Self, &'static str)> {
        Some(match path.strip_prefix("/fhircast.v1.")? {
            "SessionService/Subscribe" => (Self::Subscribe, "subscribe"),
            "SessionService/GetContext" => (Self::GetContext, "get_context"),
            "SessionService/OpenContext" => (Self::OpenContext, "open"),
            "SessionService/UpdateContent" => (Self::UpdateContent, "update"),
            "SessionService/SelectContent" => (Self::SelectContent, "select"),
            "SessionService/CloseContext" => (Self::CloseContext, "close"),
            "SessionService/ReportSyncError" => (Self::ReportSyncError, "sync_error"),
            "SessionService/PublishEvent" => (Self::PublishEvent, "publish"),
            "SessionService/JoinSession" => (Self::JoinSession, "join"),
            "SessionService/LeaveSession" => (Self::LeaveSession, "leave"),
            "SessionService/ListSessions" => (Self::ListSessions, "list_sessions"),
            "SessionService/GetHistory" => (Self::GetHistory, "get_history"),
            "WorkService/Work" => (Self::Work, "work"),
            "WorkService/FinishTask" => (Self::FinishTask, "finish_task"),
            "WorkService/ReleaseTask" => (Self::ReleaseTask, "release_task"),
            _ => return None,
        })
    }
}

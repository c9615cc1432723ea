mod list;
mod text;

//! The type dictionaries, from which clients older than OPC UA 1.04 learn the layout of a structure.

use super::{Line, Namespace};

/// The OPC Binary schema of `structures`.
pub(super) fn binary(namespace: Namespace, structures: &[&Line]) -> String {
    let field = |field: &Line| {
        let name = field.name();
        let type_name = match field.type_name() {
            "String" => "opc:CharArray".to_owned(),
            "UtcTime" => "opc:DateTime".to_owned(),
            "EUInformation" => "ua:EUInformation".to_owned(),
            plain @ ("Int32" | "Float" | "Boolean") => format!("opc:{plain}"),
            own => format!("tns:{own}"),
        };
        if field.rank() < 0 {
            return format!(r#"<opc:Field Name="{name}" TypeName="{type_name}"/>"#);
        }
        let length = format!(r#"<opc:Field Name="NoOf{name}" TypeName="opc:Int32"/>"#);
        format!(r#"{length}<opc:Field Name="{name}" TypeName="{type_name}" LengthField="NoOf{name}"/>"#)
    };
    let structure = |line: &&Line| {
        let name = line.name();
        let fields = line.children.iter().map(field).collect::<String>();
        format!(r#"<opc:StructuredType Name="{name}" BaseType="ua:ExtensionObject">{fields}</opc:StructuredType>"#)
    };
    let uri = namespace.uri();
    let ua = Namespace::Ua.uri();
    let types = structures.iter().map(structure).collect::<String>();
    format!(
        r#"<opc:TypeDictionary xmlns:opc="http://opcfoundation.org/BinarySchema/" xmlns:ua="{ua}" xmlns:tns="{uri}"
 DefaultByteOrder="LittleEndian" TargetNamespace="{uri}"><opc:Import Namespace="{ua}"/>{types}</opc:TypeDictionary>"#
    )
}

/// The target namespace of the XML schema.
pub(super) fn xml_namespace(namespace: Namespace) -> String {
    format!("{}Types.xsd", namespace.uri())
}

/// The XML schema of `structures`.
pub(super) fn xml(namespace: Namespace, structures: &[&Line]) -> String {
    let field = |field: &Line| {
        let type_name = match field.type_name() {
            "Int32" => "xs:int".to_owned(),
            "UtcTime" => "xs:dateTime".to_owned(),
            "EUInformation" => "ua:EUInformation".to_owned(),
            plain @ ("String" | "Float" | "Boolean") => format!("xs:{}", plain.to_lowercase()),
            own => format!("tns:{}{own}", if field.rank() < 0 { "" } else { "ListOf" }),
        };
        format!(r#"<xs:element name="{}" type="{type_name}" minOccurs="0"/>"#, field.name())
    };
    let declare = |name: &str, fields: &str| {
        let element = format!(r#"<xs:element name="{name}" type="tns:{name}"/>"#);
        format!(r#"<xs:complexType name="{name}"><xs:sequence>{fields}</xs:sequence></xs:complexType>{element}"#)
    };
    let structure = |line: &&Line| {
        let name = line.name();
        let items = format!(r#"<xs:element name="{name}" type="tns:{name}" minOccurs="0" maxOccurs="unbounded"/>"#);
        declare(name, &line.children.iter().map(field).collect::<String>()) + &declare(&format!("ListOf{name}"), &items)
    };
    let uri = xml_namespace(namespace);
    let types = structures.iter().map(structure).collect::<String>();
    let ua = "http://opcfoundation.org/UA/2008/02/Types.xsd";
    format!(
        r#"<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema" xmlns:ua="{ua}" xmlns:tns="{uri}"
 targetNamespace="{uri}" elementFormDefault="qualified"><xs:import namespace="{ua}"/>{types}</xs:schema>"#
    )
}
